package trace

import (
	"slices"
	"strings"

	"github.com/coopcache/coopcache"
)

// A field is one thing that a log may say about a request.
type field int

const (
	fieldKey field = iota
	fieldHost
	fieldQuery
	fieldRequestLine // GET /path HTTP/1.1
	fieldMethod
	fieldStatus
	fieldSize
	fieldClient
	fieldDate
	fieldTime
	fieldRepeats // how many requests the line stands for
	fieldCount

	fieldNone = fieldCount
)

var fieldRoles = [fieldCount]string{"key", "host", "query", "request", "method", "status", "size", "client", "date", "time", "count"}

func (f field) String() string { return fieldRoles[f] }

// A record is a line's fields as text. Every text format fills one, so that all
// share the rules of what is usable.
type record struct {
	text [fieldCount]string
	from [fieldCount]*column // nil if the line lacks the field

	notObject  bool // the line is in the format, but asks for something that a cache would not hold
	twoNumbers bool // stand where the size should, and nothing says which it is
}

// byPlace stands for every field of a format that has no names.
var byPlace = &column{}

func (r *record) has(f field) bool { return r.from[f] != nil }

func (r *record) set(f field, text string) { r.setFrom(byPlace, f, text) }

func (r *record) setFrom(c *column, f field, text string) {
	r.text[f], r.from[f] = strings.TrimSpace(text), c
}

func (r *record) unset(f field) { r.text[f], r.from[f] = "", nil }

// offer sets a column's field, unless a better column has. An empty size is a
// size, but another empty field gives way to one that says something.
func (r *record) offer(c *column, text string) {
	if old := r.from[c.field]; old != nil {
		better := c.rank < old.rank
		if isEmpty := present(text) == ""; c.field != fieldSize && isEmpty != (present(r.text[c.field]) == "") {
			better = !isEmpty
		}
		if !better {
			return
		}
	}
	r.setFrom(c, c.field, text)
}

// An unsettled error is a question that only the user can answer. It ends the trace.
type unsettled string

func (u unsettled) Error() string { return string(u) }

// request fills req, and returns how many times it was made.
func (r *record) request(req *Request, times *timeParser, defaultSize int64) (repeats int64, err error) {
	if r.notObject {
		return 0, skipNotObject
	}
	if r.has(fieldMethod) && r.text[fieldMethod] != "GET" {
		if err := r.checkMethod(); err != nil {
			return 0, err
		}
	}
	if r.has(fieldStatus) && r.text[fieldStatus] != "200" {
		if status, numeric := parseStatus(r.text[fieldStatus]); !numeric {
			return 0, skipNoStatus
		} else if status != 200 {
			return 0, skipStatus
		}
	}
	if req.Key = r.key(); req.Key == "" {
		return 0, skipNoKey
	}
	if len(req.Key) > coopcache.MaxKeySize {
		return 0, skipLongKey
	}
	if req.Size, err = r.size(defaultSize); err != nil {
		return 0, err
	}
	if repeats = 1; r.has(fieldRepeats) {
		if repeats, err = parseWhole(r.text[fieldRepeats]); err != nil || repeats < 1 || repeats > 1e6 {
			return 0, skipRepeats
		}
	}
	req.Client = clientOf(r.text[fieldClient])
	req.Time, err = times.parseRecord(r)
	return repeats, err
}

// checkMethod passes a method, or a key-value cache's operation, that reads one object.
func (r *record) checkMethod() error {
	method := strings.TrimRight(narrow(r.text[fieldMethod]), ".\x00")
	switch {
	case slices.ContainsFunc(readVerbs, func(v string) bool { return strings.EqualFold(v, method) }):
		return nil
	case r.from[fieldMethod].field == fieldMethod && !isLabel(method): // whereas a request line holds whatever a client sent
		return skipNoMethod
	}
	return skipMethod
}

// splitRequestLine takes the method and the URL from a request line, whose
// protocol may be missing and whose URL may hold blanks.
func (r *record) splitRequestLine() {
	c := r.from[fieldRequestLine]
	if c == nil {
		return
	}
	method, url := cutField(r.text[fieldRequestLine])
	r.unset(fieldRequestLine)
	if url == "" && isURL(method) {
		url = method // a column named "request" that holds only the URL
	} else {
		if i := strings.LastIndexAny(url, blanks); i >= 0 && isProtocol(url[i+1:]) {
			url = url[:i]
		}
		if !r.has(fieldMethod) {
			r.setFrom(c, fieldMethod, method)
		}
	}
	if !r.has(fieldKey) || c.overKey {
		r.setFrom(c, fieldKey, url)
		if c.overKey {
			r.unset(fieldQuery) // which, where the line has none, comes from a rewrite
		}
	}
}

// isProtocol follows HTTP's grammar: a digit comes after the slash. Anything else is part of the URL.
func isProtocol(text string) bool {
	const name = "HTTP/"
	return len(text) > len(name) && hasPrefixFold(text, name) && allDigits(text[len(name):len(name)+1])
}

// key joins the host, the path and the query, and unsets those that it has no use for.
func (r *record) key() string {
	key := present(r.text[fieldKey])
	if key == "" {
		return ""
	}
	if query := strings.TrimPrefix(present(r.text[fieldQuery]), "?"); query != "" && !strings.Contains(key, "?") {
		key += "?" + query
	} else {
		r.unset(fieldQuery)
	}
	switch host := strings.ToLower(present(r.text[fieldHost])); {
	case host != "" && key[0] == '/':
		return host + key
	case host != "" && (r.from[fieldKey].path || r.from[fieldHost].given || r.from[fieldHost].plain == "bucket") && !strings.Contains(key, "://") && !hasPrefixFold(key, host+"/"):
		return host + "/" + key
	}
	r.unset(fieldHost)
	return key
}

func (r *record) size(defaultSize int64) (int64, error) {
	switch c := r.from[fieldSize]; {
	case c != nil && c.unit != 0:
		return parseScaledSize(r.text[fieldSize], c.unit)
	case c != nil:
		return parseSize(r.text[fieldSize])
	case defaultSize == 0: // each object names its own fields, and servers mix other messages with their requests
		return 0, skipNoSize
	}
	return defaultSize, nil
}

// clientOf takes the first of a list of forwarded addresses, without its port.
func clientOf(text string) string {
	if i := strings.IndexByte(text, ','); i > 0 && isAddress(text[:i]) {
		text = text[:i]
	}
	if i := strings.LastIndexByte(text, ':'); i > 0 && allDigits(text[i+1:]) {
		if text[0] == '[' && text[i-1] == ']' {
			return text[1 : i-1]
		}
		if strings.IndexByte(text, ':') == i && isAddress(text[:i]) {
			return text[:i]
		}
	}
	return present(text)
}

const blanks = " \t"

// cutField returns the first blank-separated field of s, and the rest from its next field on.
func cutField(s string) (first, rest string) {
	s = strings.TrimLeft(s, blanks)
	for i := range len(s) {
		if s[i] == ' ' || s[i] == '\t' {
			return s[:i], strings.TrimLeft(s[i:], blanks)
		}
	}
	return s, ""
}

// present returns text, unless it is the dash that logs write for nothing.
func present(text string) string {
	if text == "-" {
		return ""
	}
	return text
}

func allDigits(s string) bool {
	for i := range len(s) {
		if s[i] < '0' || s[i] > '9' {
			return false
		}
	}
	return s != ""
}

func hasPrefixFold(s, prefix string) bool {
	return len(s) >= len(prefix) && strings.EqualFold(s[:len(prefix)], prefix)
}
