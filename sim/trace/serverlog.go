package trace

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// A serverLine is a line that has the bones of the Common Log Format, as many servers' have:
//
//	head [time] middle "request" status tail
type serverLine struct {
	head, time, middle, request, status, tail string
}

func (l *serverLine) cut(text string) bool {
	quote := requestQuote(text)
	if quote < 0 {
		return false
	}
	before := text[:quote]
	for end := len(before); ; {
		end = strings.LastIndexByte(before[:end], ']')
		open := strings.LastIndexByte(before[:max(end, 0)], '[')
		if open < 0 {
			return false
		}
		l.head, l.time, l.middle = before[:open], before[open+1:end], strings.Trim(before[end+1:], blanks)
		if strings.IndexByte(l.time, ':') >= 0 || !strings.Contains(l.head, "]") {
			break
		}
		end = open // a bracket that holds something else
	}
	l.request, l.status, l.tail = cutAtStatus(text[quote+1:])
	return l.status != ""
}

// requestQuote finds the quote that opens the request: the first after a bracket that a method
// follows. What a client sent may be no request at all, so failing that it is the first after a bracket.
func requestQuote(text string) int {
	first := -1
	for i := strings.IndexByte(text, ']'); i >= 0; {
		next := strings.IndexByte(text[i+1:], '"')
		if next < 0 {
			break
		}
		i += 1 + next
		if method, _, ok := strings.Cut(text[i+1:min(i+12, len(text))], " "); ok && isVerb(method) {
			return i
		}
		if first < 0 {
			first = i
		}
	}
	return first
}

// cutAtStatus ends the request at the first quote that a status follows, since
// old servers did not escape the quotes in a URL.
func cutAtStatus(s string) (request, status, rest string) {
	for i := 0; i < len(s); i++ {
		switch {
		case s[i] == '\\' && !strings.HasPrefix(s[i:], `\" `):
			i++
		case s[i] == '"' && i+1 < len(s) && (s[i+1] == ' ' || s[i+1] == '\t'):
			if status, rest := cutField(s[i+1:]); len(status) == 3 && allDigits(status) {
				return s[:i], status, rest
			}
		}
	}
	return "", "", ""
}

func (l *serverLine) fill(rec *record, size string) {
	rec.set(fieldTime, l.time)
	rec.set(fieldRequestLine, l.request)
	rec.set(fieldStatus, l.status)
	rec.set(fieldSize, size)
}

// A commonParser reads: [host] client ident user [time] "request" status size, and a host wherever else the sample has one.
type commonParser struct {
	line     serverLine
	hostPart func(*serverLine) string // nil unless the sample has shown where the host is
	hostAt   int                      // among that part's fields
}

func commonLayout(sample []line, opts *options) *layout {
	p := &commonParser{}
	l := &layout{format: Common, parse: p.parse, places: places{
		fieldKey: "the request line", fieldMethod: "the request line", fieldHost: "the name beside the client", fieldStatus: "the field after the request",
		fieldSize: "the field after the status", fieldClient: "the first address", fieldTime: "the field in brackets"}}
	var lines []serverLine
	hosts := 0
	for rec := range records(sample, p.parse) {
		if lines = append(lines, p.line); rec.has(fieldHost) || strings.Contains(rec.text[fieldRequestLine], " http") {
			hosts++
		}
	}
	if 2*hosts < len(lines) && opts.mapping[fieldHost] == "" {
		p.findHost(lines, l)
	}
	if next := fieldsAt(lines, tailOf, 1, cutField); len(next) == len(lines) && nearlyAll(next, allDigits) {
		l.doubts = append(l.doubts, "two numbers follow the status, and the first was taken for the size; to confirm or correct that, "+adviceLogFormat)
	}
	l.grade(sample)
	return l
}

func headOf(l *serverLine) string   { return l.head }
func middleOf(l *serverLine) string { return l.middle }
func tailOf(l *serverLine) string   { return l.tail }

func nthField(text string, n int, cut func(string) (string, string)) (field string) {
	for range n + 1 {
		field, text = cut(text)
	}
	return field
}

func fieldsAt(lines []serverLine, part func(*serverLine) string, n int, cut func(string) (string, string)) (values []string) {
	for i := range lines {
		if field := nthField(part(&lines[i]), n, cut); field != "" {
			values = append(values, field)
		}
	}
	return values
}

// cutValue is cutToken for a field that may have a label, as in host="a.example".
func cutValue(s string) (value, rest string) {
	s = strings.TrimLeft(s, blanks)
	if i := strings.IndexAny(s, "= \t"); i > 0 && s[i] == '=' && isLabel(s[:i]) {
		if s = s[i+1:]; s == "" || s[0] == ' ' {
			return "-", s
		}
	}
	if value, rest = cutToken(s); value == "" && s != "" {
		value = "-"
	}
	return value, rest
}

// findHost looks for a field that holds a domain name on most lines. Only just before
// the request is it surely the site: elsewhere it may be the server's name, or a user's.
func (p *commonParser) findHost(lines []serverLine, l *layout) {
	const mostFields = 16
	for _, part := range []struct {
		of    func(*serverLine) string
		first int
		where string
	}{{middleOf, 0, "after the time"}, {tailOf, 1, "after the status"}, {headOf, 2, "of the line"}} {
		for n := part.first; n < mostFields; n++ {
			values := fieldsAt(lines, part.of, n, cutValue)
			if 2*len(values) <= len(lines) {
				break
			}
			if share(values, isDomain) < 0.7 {
				continue
			}
			p.hostPart, p.hostAt = part.of, n
			l.places[fieldHost] = fmt.Sprintf("field %d %s", n+1, part.where)
			if part.first > 0 && distinct(values) > 1 {
				l.doubts = append(l.doubts, fmt.Sprintf("took %s, which holds %.60q, for the site, which is part of the key; to confirm or correct that, %s",
					l.places[fieldHost], values[0], adviceLogFormat))
			}
			return
		}
	}
}

func (p *commonParser) parse(text string, rec *record) error {
	l := &p.line
	if !l.cut(text) || l.head == "" {
		return skipMalformed
	}
	size, _ := cutField(l.tail)
	if size != "-" && !allDigits(size) {
		return skipMalformed
	}
	l.fill(rec, size)
	host, client := hostAndClient(l.head)
	if p.hostPart != nil {
		host = nthField(p.hostPart(l), p.hostAt, cutValue)
	}
	if host != "" {
		rec.set(fieldHost, host)
	}
	rec.set(fieldClient, strings.Trim(client, `",`)) // the first of a forwarded list
	return nil
}

// hostAndClient reads the fields before the time. Some formats put a virtual host
// before or after the client. Anything else there, such as a time, must not join the key.
func hostAndClient(head string) (host, client string) {
	first, rest := cutField(head)
	second, rest := cutField(rest)
	if second == "-" {
		return "", first
	}
	first, second = strings.Trim(first, `"`), strings.Trim(second, `"`)
	_, rest = cutField(rest)
	switch {
	case isClient(first) && isDomain(second):
		return second, first
	case isClient(first), second == "-", rest == "" && (!isDomain(first) || !isClient(second)):
		return "", first
	}
	if f := strings.Fields(head); !isClient(second) {
		if ident := slices.Index(f, "-"); ident > 2 && isClient(f[ident-1]) {
			if isDomain(f[ident-2]) {
				host = f[ident-2]
			}
			return host, f[ident-1]
		}
	}
	if !isHost(first) {
		return "", second
	}
	return first, second
}

// isClient reports whether field is an IP address, or starts a forwarded list.
func isClient(field string) bool {
	return isAddress(field) || strings.HasSuffix(field, ",")
}

func isHost(field string) bool {
	if _, err := netip.ParseAddrPort(field); err == nil {
		return true
	}
	return strings.Trim(field, "0123456789.,:+-/[]TZ") != "" // more than a number or a time
}
