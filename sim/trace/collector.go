package trace

import (
	"regexp"
	"slices"
	"strings"
)

const (
	isoStamp    = `\d{4}-\d\d-\d\dT[\d:.+Z-]+`
	syslogStamp = `[A-Z][a-z]{2} +\d\d? \d\d:\d\d:\d\d(?:\.\d+)?`
	priority    = `(?:\d+ )?<\d{1,3}>` // after a count of bytes, over TCP
	program     = `[\w./()-]+(?:\[[\w.]+\])?: `

	// maxWrappers bounds what is taken off one line: grep's file name, Docker's record, syslog's prefix and so on.
	maxWrappers = 4
)

var (
	// collectorPrefix matches one thing that is put before each line of a server's log.
	collectorPrefix = regexp.MustCompile(`^(?:` + strings.Join([]string{
		priority + `1 \S+ \S+ \S+ \S+ \S+ (?:-|(?:\[(?:[^\]\\]|\\.)*\])+) \x{feff}?`,              // RFC 5424
		`(?:` + priority + `)?(?:` + isoStamp + `|` + syslogStamp + `) (?:[\w.:-]+ )??` + program, // RFC 3164, journalctl
		priority,
		isoStamp + `[ \t](?:std(?:out|err) F )?`, // --timestamps, the kubelet's files
		`(?:\x1b\[[\d;]*m)*[\w.@-]+ +\| ?(?:\x1b\[0m ?| )`, // docker compose logs
		`[\w.@-]+ +\| `,
		`\[pod/\S+\] `, // kubectl logs --prefix
	}, "|") + `)`)

	// grepPrefix matches a file's name, a line's number, or both.
	grepPrefix = regexp.MustCompile(`^(?:(?:[\w.~-]*/[^\s:"]*[A-Za-z][^\s:"/]*|[\w.-]*(?:\.log|_log|\.txt|\.json|\.gz)(?:[._-]\d[\d_.-]*)?(?:\.gz)?|\(standard input\)):(?:\d+:)?|\d+:)`)

	// quotedCell matches a row of CSV that holds a whole line, quotes and all, as log services export them.
	quotedCell = regexp.MustCompile(`^(?:(?:[^",]*|"[^"]*"),)*"([^"]+(?:""[^"]*)+)"(?:,|$)`)

	leadingTime = regexp.MustCompile(`^\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:[\d:.+Z-]+`)

	// collectorTime stands in for the time of a record that has none of its own.
	collectorTime = &column{name: "the time put before the record"}
)

// messageNames are what shippers call the line that they wrap in JSON.
var messageNames = strings.Fields(`message log textpayload _raw msg line body event original content @message`)

// An unwrapper takes off what collectors put around a line.
type unwrapper struct {
	json    jsonWalker
	message string
	rank    int    // of the message's name
	stamp   string // the time that a wrapper gave the last line
}

func newUnwrapper() *unwrapper {
	u := &unwrapper{}
	u.json.visit = u.visit
	return u
}

// unwrap takes off at most so many wrappers.
func (u *unwrapper) unwrap(text string, wrappers int) string {
	u.stamp = ""
	for range wrappers {
		inner := u.unwrapOnce(text)
		if len(inner) == len(text) {
			break
		}
		text = inner
	}
	return text
}

func (u *unwrapper) unwrapOnce(text string) string {
	if strings.HasPrefix(text, "{") {
		if u.rank = len(messageNames); u.json.walk(text) && u.rank < len(messageNames) {
			return strings.TrimRight(unescape(u.message), "\r\n")
		}
		return text
	}
	if prefix := collectorPrefix.FindString(text); prefix != "" {
		if stamp, _ := cutField(prefix); len(stamp) > len("2006-01-02T") && stamp[4] == '-' && stamp[10] == 'T' {
			u.stamp = stamp
		}
		return text[len(prefix):]
	}
	if strings.Contains(text, `""`) {
		if m := quotedCell.FindStringSubmatch(text); m != nil {
			return strings.ReplaceAll(m[1], `""`, `"`)
		}
	}
	prefix := grepPrefix.FindString(text)
	if name, rest, ok := strings.Cut(text, ":"); prefix == "" && ok && isLabel(name) && !strings.HasPrefix(rest, "/") && !strings.Contains(rest, "\t") {
		prefix = name + ":" // a file of any other name, unless it is the first label of LTSV
	}
	if first, _ := cutField(text); prefix == "" || isClientAddress(first) || allDigits(first[min(len(prefix), len(first)):]) || timeOfDay.MatchString(first) {
		return text // an IPv6 address, a host and its port, or a clock
	}
	return text[len(prefix):]
}

func (u *unwrapper) visit(m *member, text string, _ bool) {
	if m.column == nil {
		m.column = &column{meaning: meaningOf(m.path)}
		if m.column.rank = slices.Index(messageNames, strings.ToLower(m.name)); m.column.rank < 0 {
			m.column.rank = len(messageNames)
		}
	}
	switch c := m.column; {
	case c.rank < u.rank && strings.ContainsAny(text, " {\\"):
		u.message, u.rank = text, c.rank
	case c.field == fieldTime && len(text) >= len("1700000000"):
		u.stamp = text
	}
}
