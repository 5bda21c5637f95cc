package trace

import (
	"cmp"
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
	noSite   bool                     // what stands before the client is no host
}

func commonLayout(sample []line, opts *options) *layout {
	p := &commonParser{}
	l := &layout{format: Common, parse: p.parse, places: places{
		fieldKey: "the request line", fieldMethod: "the request line", fieldHost: "the name beside the client", fieldStatus: "the field after the request",
		fieldSize: "the field after the status", fieldClient: "the first address", fieldTime: "the field in brackets"}}
	var lines []serverLine
	var hosts []string
	wholeURLs := 0
	for rec := range records(sample, p.parse) {
		if lines = append(lines, p.line); rec.has(fieldHost) {
			hosts = append(hosts, rec.text[fieldHost])
		}
		if strings.Contains(p.line.request, " http") {
			wholeURLs++
		}
	}
	if 2*wholeURLs < len(lines) && opts.mapping[fieldHost] == "" {
		if p.judgeLeadingHosts(hosts, lines, l); p.noSite || 2*len(hosts) < len(lines) {
			p.findHost(lines, l)
		}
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

// cutLabelled is cutToken for a field that may have a label, as in host="a.example". An empty field is a dash.
func cutLabelled(s string) (label, value, rest string) {
	if s = strings.TrimLeft(s, blanks); s == "" {
		return "", "", ""
	}
	if i := strings.IndexAny(s, "= \t"); i > 0 && s[i] == '=' && isLabel(s[:i]) {
		if label, s = s[:i], s[i+1:]; s == "" || s[0] == ' ' {
			return label, "-", s
		}
	} else if value, ok := strings.CutPrefix(s, "host:"); ok {
		label, s = "host", value
	}
	value, rest = cutToken(s)
	return label, cmp.Or(value, "-"), rest
}

func cutValue(s string) (value, rest string) {
	_, value, rest = cutLabelled(s)
	if len(value) > 2 && value[0] == '[' && value[len(value)-1] == ']' {
		value = value[1 : len(value)-1]
	}
	return value, rest
}

func cutLabel(s string) (label, rest string) {
	label, _, rest = cutLabelled(s)
	return label, rest
}

// judgeLeadingHosts doubts a word before the client that is no domain name. It may be a
// site's short name, but also a request's id, a cache's status or the name of a log's stream.
func (p *commonParser) judgeLeadingHosts(hosts []string, lines []serverLine, l *layout) {
	plausible := func(host string) bool {
		return isDomain(host) || host == "localhost" || host == "_" || allDigits(host[strings.LastIndexByte(host, ':')+1:])
	}
	if mostly(hosts, plausible) {
		return
	}
	what := "the site, which is part of the key"
	if p.noSite = 2*distinct(hosts) > len(hosts) || mostly(hosts, func(host string) bool { return strings.Contains(host, "/") }) ||
		serveAlike(lines, func(l *serverLine) string { return nthField(l.head, 0, cutField) }); p.noSite {
		what = "no site's name, and left it out of the key"
	}
	l.doubts = append(l.doubts, fmt.Sprintf("took the word before the client, such as %.60q, for %s; to confirm or correct that, %s", hosts[0], what, adviceLogFormat))
}

// findHost looks for a field that holds a domain name on most lines. It is surely the site only just
// before the request, or under a label that says so: elsewhere it may name a backend, or a user.
func (p *commonParser) findHost(lines []serverLine, l *layout) {
	const mostFields = 24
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
			label := nthField(part.of(&lines[0]), n, cutLabel)
			if share(values, isDomain) < 0.7 || containsAny(strings.ToLower(label), "upstream", "backend", "origin", "refer") {
				continue
			}
			place := fmt.Sprintf("field %d %s", n+1, part.where)
			doubt := func(what string) {
				l.doubts = append(l.doubts, fmt.Sprintf("took %s, which holds %.60q, for %s; to confirm or correct that, %s", place, values[0], what, adviceLogFormat))
			}
			switch {
			case part.first == 0, meaningOf(label).field == fieldHost:
			case serveAlike(lines, func(l *serverLine) string { return nthField(part.of(l), n, cutValue) }):
				doubt("a server's or a user's name, and left it out of the key")
				continue
			default:
				doubt("the site, which is part of the key")
			}
			p.hostPart, p.hostAt, l.places[fieldHost] = part.of, n, place
			return
		}
	}
}

// serveAlike reports whether a request under another name mostly gets an answer of the same size, as it does from the backends of one site.
func serveAlike(lines []serverLine, nameOf func(*serverLine) string) bool {
	last := map[string]*serverLine{}
	same, different := 0, 0
	for i := range lines {
		l := &lines[i]
		if l.status != "200" {
			continue
		}
		switch before := last[l.request]; {
		case before == nil || nameOf(before) == nameOf(l):
		case nthField(before.tail, 0, cutField) == nthField(l.tail, 0, cutField):
			same++
		default:
			different++
		}
		last[l.request] = l
	}
	return same > different
}

func (p *commonParser) parse(text string, rec *record) error {
	l := &p.line
	if !l.cut(text) || l.head == "" {
		return skipMalformed
	}
	size, rest := cutField(l.tail)
	if size != "-" && !allDigits(size) {
		return skipMalformed
	}
	l.fill(rec, size)
	if rest != "" && isDigit(rest[0]) {
		rec.twoNumbers = allDigits(nthField(rest, 0, cutField))
	}
	host, client := hostAndClient(l.head)
	if p.hostPart != nil {
		host = nthField(p.hostPart(l), p.hostAt, cutValue)
	} else if p.noSite {
		host = ""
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
	case isDomain(second) && (isClient(first) || rest == "" && isClientAddress(first)):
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
