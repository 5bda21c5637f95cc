package trace

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
)

// The advice that messages give. A program that has a flag for one can find it in the text and add the flag's name.
const (
	adviceColumns     = "name the columns"
	adviceLogFormat   = "give the server's log format"
	adviceSize        = "give one object size"
	adviceDateOrder   = "give the date order, dmy or mdy"
	adviceIgnoreTimes = "ignore the times"
)

const maxRecordLines = 100 // that one quoted cell may span

// A parser reads one line of its format into an empty record.
type parser func(text string, rec *record) error

// What a parser may say of a line, beside a skip.
var (
	errNoRecord  = errors.New("a header or an empty row")
	errOpenQuote = errors.New("a quoted cell is never closed")
	errNewLayout = errors.New("a header that names other columns")
)

// places describes where a format that has no names keeps each field.
type places [fieldCount]string

// A layout is one way to read a log.
type layout struct {
	format      Format
	parse       parser
	wrappers    int     // to take off each line
	header      int64   // the number of the header's line, or 0
	ownComments bool    // the parser decides whether a line that starts with # is a comment
	schema      *schema // nil if the format has no names
	places      places
	doubts      []string

	// How well it reads the sample.
	parsed int
	score  int
}

// records gives the record of each line that parse accepts, up to another header.
func records(sample []line, parse parser) iter.Seq[*record] {
	return func(yield func(*record) bool) {
		var rec record
		for i := 0; i < len(sample); i++ {
			text := sample[i].text
			if strings.TrimSpace(text) == "" {
				continue
			}
			rec = record{}
			err := parse(text, &rec)
			for last := min(i+maxRecordLines, len(sample)-1); errors.Is(err, errOpenQuote) && i < last && len(text) < MaxLineSize; {
				i++
				text, rec = text+"\n"+sample[i].text, record{}
				err = parse(text, &rec)
			}
			if errors.Is(err, errNewLayout) || err == nil && !yield(&rec) {
				return
			}
		}
	}
}

// grade sets and returns the score: for each line that has a key, a point for it, the method, the status and the size.
func (l *layout) grade(sample []line) int {
	for rec := range records(sample, l.parse) {
		if rec.splitRequestLine(); !rec.has(fieldKey) {
			continue
		}
		size := rec.text[fieldSize]
		for _, point := range []bool{true, rec.has(fieldMethod), rec.has(fieldStatus), size != "" && isDigit(size[0])} {
			if point {
				l.score++
			}
		}
	}
	return l.score
}

// A candidate makes a format's layout for a sample, or nil.
type candidate struct {
	format    Format
	layout    func(sample []line, opts *options) *layout
	wrappable bool // a table's row may start as a prefix does, so only lines that stand alone are unwrapped
	named     bool
}

func fixed(format Format, parse parser, where places) candidate {
	return candidate{format: format, wrappable: true, layout: func(sample []line, _ *options) *layout {
		l := &layout{format: format, parse: parse, places: where}
		l.grade(sample)
		return l
	}}
}

// candidates returns the formats to try. Of two that score alike, the earlier is taken.
func candidates(opts *options) []candidate {
	if opts.template != nil {
		return []candidate{{Custom, opts.template.layout, true, true}}
	}
	list := []candidate{
		{W3C, w3cLayout, false, true},
		{JSON, jsonLayout, true, true},
		fixed(Squid, parseSquid, squidPlaces),
		fixed(Envoy, parseEnvoy, envoyPlaces),
		fixed(S3, parseS3, s3Places),
		fixed(ELB, parseELB, elbPlaces),
		fixed(HAProxy, parseHAProxy, haproxyPlaces),
		{LTSV, pairsLayout(LTSV, parseLTSV), true, true},
		{CSV, csvLayout, false, true},
		{Common, commonLayout, true, false},
		{Logfmt, pairsLayout(Logfmt, parseLogfmt), true, true},
	}
	for _, k := range knownTables {
		list = append(list, candidate{format: k.format, layout: k.layout})
	}
	return slices.DeleteFunc(list, func(c candidate) bool {
		return opts.Format != "" && c.format != opts.Format || opts.mapping.namesColumns() && !c.named
	})
}

// detect returns the layout that reads a sample best. If none reads it, that is the one that comes nearest, or nil.
func detect(sample []line, opts *options) (best *layout) {
	samples := [][]line{sample}
	for u := newUnwrapper(); len(samples) <= maxWrappers; {
		outer := samples[len(samples)-1]
		inner := make([]line, len(outer))
		for i, l := range outer {
			inner[i] = line{u.unwrap(l.text, 1), l.number}
		}
		if slices.Equal(inner, outer) {
			break
		}
		samples = append(samples, inner)
	}
	for wrappers, sample := range samples {
		for _, c := range candidates(opts) {
			if wrappers > 0 && !c.wrappable {
				continue
			}
			if l := c.layout(sample, opts); l != nil {
				if l.wrappers = wrappers; l.beats(best) {
					best = l
				}
			}
		}
	}
	if opts.template == nil && opts.mapping.any(allDigits) && (best == nil || best.header == 0 || best.score == 0) {
		return numberedLayout(sample, opts)
	}
	return best
}

// beats compares a layout with one that was tried before it.
func (l *layout) beats(old *layout) bool {
	switch {
	case l.score == 0 && l.parsed == 0 && l.header == 0 && l.format != Custom:
		return false
	case old == nil:
		return true
	case l.lacksColumn() != old.lacksColumn() && l.score > 0 && old.score > 0:
		return old.lacksColumn()
	case l.score != old.score:
		return l.score > old.score
	case l.score == 0:
		return l.parsed > old.parsed && (old.header == 0 || !old.schema.hasKey())
	}
	// A prefix that is left on would be taken for the client or the host. But where
	// a shipper has parsed the line that it wraps, it may also have added the host.
	return l.wrappers > old.wrappers && (old.format != JSON || !old.schema.has(fieldHost))
}

func (l *layout) lacksColumn() bool {
	if l.schema == nil {
		return false
	}
	_, name := l.schema.unmatched()
	return name != ""
}

// check refuses a layout that lacks what every request needs.
func (l *layout) check(sample []line, opts *options) error {
	s := l.schema
	if s == nil {
		return nil
	}
	seen := fmt.Sprintf("read as %s, it has %s", l.format, s.listNames())
	switch f, name := s.unmatched(); {
	case l.format == Custom && l.parsed == 0:
		return refuse("none of the first %d lines fits the log format; the text starts %.200q", len(sample), firstText(sample))
	case name != "":
		return refuse("the log has no column %q for the %s; %s", name, f, seen)
	case !s.hasKey():
		return refuse("no column is clearly the URL or key; %s; %s, as in key=NAME,size=NAME; the text starts %.80q", seen, adviceColumns, firstText(sample))
	case !s.has(fieldSize) && opts.Size == 0:
		r := refuse("no column is clearly the size; %s; if one holds the response's bytes, %s, as in size=NAME; only if none does, %s", seen, adviceColumns, adviceSize)
		r.empty = l.format == JSON
		return r
	}
	return nil
}

func firstText(sample []line) string {
	for _, l := range sample {
		if text := strings.TrimSpace(l.text); text != "" && text[0] != '#' {
			return text
		}
	}
	return ""
}

func unknownFormat(sample []line, opts *options) error {
	first := firstText(sample)
	if strings.ContainsFunc(first, func(r rune) bool { return r < ' ' && isBinary(byte(r)) }) {
		return refuse("this is neither text nor oracleGeneral or lcs records; it starts %.20q", first)
	}
	want := "a known format"
	switch {
	case opts.mapping.namesColumns():
		want = "a format that names its columns, as was asked"
	case opts.Format != "":
		want = "the " + string(opts.Format) + " format"
	}
	return refuse("none of the first %d lines is a record or a header of %s; the text starts %.200q; for a log of nginx or Apache, %s; for a table, %s by number, as in key=2,size=3",
		len(sample), want, first, adviceLogFormat, adviceColumns)
}
