package trace

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// Stats describes what a [Reader] has read so far.
type Stats struct {
	Format   Format `json:"format"`   // of the first file that gave a request
	Requests int64  `json:"requests"` // usable, whether or not they are in the sample
	Skipped  int64  `json:"skipped"`
	Skips    []Skip `json:"skips"` // in the order that they first occurred
}

// A Skip counts the lines that were skipped for one reason.
type Skip struct {
	Reason    string `json:"reason"`
	Lines     int64  `json:"lines"`
	FirstLine int64  `json:"first_line"`     // from 1; a record's number in a binary trace
	File      string `json:"file,omitempty"` // of the first line; empty if the input is one file
}

func (s Skip) String() string {
	text := fmt.Sprintf("%s: %d, first at line %d", s.Reason, s.Lines, s.FirstLine)
	if s.File != "" {
		text += fmt.Sprintf(" of %q", s.File)
	}
	return text
}

// A Field says where in a log one part of each request was found.
type Field struct {
	Role  string   // one of the fields of [Config.Columns]
	Names []string // the columns that it was taken from, or its place in a line that has no names
}

func (f Field) String() string { return f.Role + " = " + strings.Join(f.Names, " or ") }

// A skip is the reason why a line is not usable. Any other error ends the file.
type skip string

func (s skip) Error() string { return string(s) }

const (
	skipPreamble  skip = "text above the first record"
	skipMalformed skip = "not in the log's format"
	skipMethod    skip = "method is not GET"
	skipStatus    skip = "status is not 200"
	skipNoMethod  skip = "method is not a word"
	skipNoStatus  skip = "status is not a number"
	skipNoKey     skip = "no URL or key"
	skipLongKey   skip = "key is over 16 KiB"
	skipNoSize    skip = "no size"
	skipSize      skip = "size is not a whole number of bytes up to 1 TiB"
	skipRepeats   skip = "count is not a whole number from 1 to a million"
	skipTime      skip = "time is unreadable"
	skipTotal     skip = "a row of totals"
	skipNotObject skip = "not a request for an object"
)

// maxListed bounds each list that is kept for a message.
const maxListed = 20

// An account is what a reader has learnt from all its files.
type account struct {
	stats    Stats
	inSample int64
	files    int
	file     fileAccount
	finished map[fingerprint]string // the names of earlier files
	order    DateOrder              // once one file has settled it

	names      [fieldCount][]string
	doubts     []string
	refused    []error // the first few
	leftOut    int
	skipAdvice string // what to try if lines are unreadable

	// Counts of the usable requests of text logs.
	text                                int64
	noMethod, noStatus, noTime, noBytes int64
	cutQuery, pathKeys, notUTF8         int64
	firstKey                            string
	manyKeys                            bool

	sizes   sizeCheck
	overlap overlapCheck
	twins   bool // two whole files are alike, which says more than that they overlap
}

type fileAccount struct {
	name       string
	unreadable int64 // lines in a row
	fingerprint
}

// A fingerprint tells one file's requests from another's.
type fingerprint struct {
	first           Request
	requests, bytes int64
}

func (a *account) request(req *Request, from decoder) {
	if a.file.requests == 0 {
		a.file.first = Request{req.Time, strings.Clone(req.Client), strings.Clone(req.Key), req.Size}
		if a.files++; a.files == 1 {
			a.stats.Format = from.format()
		}
	}
	a.stats.Requests++
	a.file.requests++
	a.file.bytes += req.Size
}

// record notes what a usable line lacks.
func (a *account) record(rec *record, req *Request) {
	count := func(n *int64, is bool) {
		if is {
			*n++
		}
	}
	if a.text++; a.text == 1 {
		a.firstKey = req.Key
	}
	a.manyKeys = a.manyKeys || req.Key != a.firstKey
	count(&a.noMethod, !rec.has(fieldMethod))
	count(&a.noStatus, !rec.has(fieldStatus))
	count(&a.noTime, req.Time.IsZero())
	count(&a.noBytes, req.Size == 0)
	count(&a.cutQuery, req.Key[len(req.Key)-1] == '?')
	count(&a.notUTF8, !utf8.ValidString(req.Key))
	count(&a.pathKeys, req.Key[0] == '/')
	a.file.unreadable = 0
	a.sizes.add(rec, req)
	a.overlap.add(req, a.file.name)
	if rec.twoNumbers {
		a.doubts = listOnce(a.doubts, "two numbers follow the status, and the first was taken for the size; to confirm or correct that, "+adviceLogFormat)
	}
}

func (a *account) skip(reason skip, from decoder) {
	if a.stats.Skipped++; a.stats.Format == "" {
		a.stats.Format = from.format()
	}
	a.watchForNewFormat(reason, from)
	for i := range a.stats.Skips {
		if a.stats.Skips[i].Reason == string(reason) {
			a.stats.Skips[i].Lines++
			return
		}
	}
	a.stats.Skips = append(a.stats.Skips, Skip{string(reason), 1, from.position(), a.file.name})
}

// watchForNewFormat doubts a long run of unreadable lines, however small a share of the log it is.
func (a *account) watchForNewFormat(reason skip, from decoder) {
	const longRun = 50
	if reason != skipMalformed && reason != skipPreamble {
		a.file.unreadable = 0
	} else if a.file.unreadable++; a.file.unreadable == longRun {
		place := fmt.Sprint("line ", from.position())
		if a.file.name != "" {
			place += fmt.Sprintf(" of %q", a.file.name)
		}
		a.doubt("%d or more lines in a row, around %s, cannot be read as %s; if the format changes there, give each part as a file of its own", longRun, place, from.format())
	}
}

func (a *account) leaveOut(err error) {
	if a.leftOut++; a.leftOut <= maxListed {
		a.refused = append(a.refused, err)
	}
}

func (a *account) endFile() {
	if a.file.requests == 0 {
		return
	}
	if twin, ok := a.finished[a.file.fingerprint]; ok {
		a.twins = true
		a.doubt("%q seems to hold the same requests as %q, and both were replayed", a.file.name, twin)
	}
	if a.finished == nil {
		a.finished = map[fingerprint]string{}
	}
	a.finished[a.file.fingerprint] = a.file.name
}

func (a *account) took(f field, name string) { a.names[f] = listOnce(a.names[f], name) }

func (a *account) doubt(format string, args ...any) {
	a.doubts = listOnce(a.doubts, fmt.Sprintf(format, args...))
}

func listOnce(list []string, text string) []string {
	if len(list) >= maxListed || slices.Contains(list, text) {
		return list
	}
	return append(list, text)
}

func (a *account) fields() (fields []Field) {
	for f, names := range a.names {
		if len(names) > 0 {
			fields = append(fields, Field{field(f).String(), slices.Clone(names)})
		}
	}
	return fields
}

func (a *account) warnings() []string {
	list := slices.Clone(a.doubts)
	for _, err := range a.refused {
		list = append(list, "left out "+err.Error())
	}
	if more := a.leftOut - maxListed; more > 0 {
		list = append(list, fmt.Sprintf("left out %d more files", more))
	}
	if !a.twins {
		list = append(list, a.overlap.warnings()...)
	}
	return slices.Concat(list, a.skipWarnings(), a.requestWarnings(), a.sizes.warnings())
}

func (a *account) skipWarnings() []string {
	const titleLines = 10
	var unreadable int64
	var commonest Skip
	for _, s := range a.stats.Skips {
		switch skip(s.Reason) {
		case skipMethod, skipStatus, skipTotal, skipNotObject:
		case skipPreamble:
			unreadable += max(s.Lines-titleLines, 0)
		default:
			unreadable += s.Lines
		}
		if s.Lines > commonest.Lines {
			commonest = s
		}
	}
	switch lines := a.stats.Requests + a.stats.Skipped; {
	case 2*a.stats.Skipped > lines:
		return []string{fmt.Sprintf("%s of the lines were skipped (%s)", percent(a.stats.Skipped, lines), commonest)}
	case 20*unreadable > lines:
		return []string{fmt.Sprintf("%s of the lines could not be read as %s%s", percent(unreadable, lines), a.stats.Format, a.skipAdvice)}
	}
	return nil
}

func (a *account) requestWarnings() (list []string) {
	// warn speaks of n requests, if they are at least one in so many.
	warn := func(n, oneIn int64, text string) {
		if n > 0 && n >= a.text/oneIn {
			list = append(list, strings.TrimPrefix(percent(n, a.text)+" of the requests "+text, "100% of "))
		}
	}
	const anyShare = 1 << 62
	warn(a.noMethod, anyShare, "have no method, and were taken to be GETs")
	warn(a.noStatus, anyShare, "have no status, and were taken to have succeeded")
	warn(a.cutQuery, 200, `have a key that ends in "?": if the log cuts queries off, different objects look like one and hit rates are too high (in Squid, set strip_query_terms off)`)
	warn(a.notUTF8, 100, "have a key that is not UTF-8; keys are compared byte for byte, so one that is also spelled in UTF-8 counts as two objects")
	if 4*a.noBytes > a.text && a.text >= 20 {
		warn(a.noBytes, anyShare, "have a size of 0 or none, so the sizes of caches come out too small")
	}
	if a.noTime < a.text {
		warn(a.noTime, 100, "have no time, so their place among the others is a guess")
	}
	if 20*(a.text-a.pathKeys) > a.text && 20*a.pathKeys > a.text {
		warn(a.pathKeys, anyShare, "name no host, and the others do: an object that is asked for in both ways counts as two")
	}
	if !a.manyKeys && a.text >= 5 {
		list = append(list, fmt.Sprintf("every request has the key %.80q", a.firstKey))
	}
	return list
}

func percent(part, whole int64) string {
	return fmt.Sprintf("%.3g%%", 100*float64(part)/float64(whole))
}
