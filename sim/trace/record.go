package trace

import (
	"strconv"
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
	fieldCount
)

// A record is a line's fields as text. Every text format fills one, so that all
// share the rules of what is usable.
type record struct {
	text [fieldCount]string
	has  [fieldCount]bool
}

func (r *record) set(f field, text string) {
	r.text[f], r.has[f] = strings.TrimSpace(text), true
}

// An unsettled error is a question that only the user can answer. It ends the trace.
type unsettled string

func (u unsettled) Error() string { return string(u) }

const errNoSize unsettled = "the record has no size; log a field named size, bytes or sc-bytes, or give one object size for all"

func (r *record) request(times *timeParser, defaultSize int64) (Request, error) {
	r.splitRequestLine()
	key := r.key()
	status, numeric := parseStatus(r.text[fieldStatus])
	switch {
	case r.has[fieldMethod] && !strings.EqualFold(r.text[fieldMethod], "GET"):
		return Request{}, skipMethod
	case r.has[fieldStatus] && !numeric:
		return Request{}, skipNoStatus
	case r.has[fieldStatus] && status != 200:
		return Request{}, skipStatus
	case key == "":
		return Request{}, skipNoKey
	case len(key) > coopcache.MaxKeySize:
		return Request{}, skipLongKey
	}
	size, err := r.size(defaultSize)
	if err != nil {
		return Request{}, err
	}
	when, err := times.parse(r.text[fieldDate], r.text[fieldTime])
	return Request{Time: when, Client: present(r.text[fieldClient]), Key: key, Size: size}, err
}

// splitRequestLine takes the method and the URL from a request line, whose
// protocol may be missing and whose URL may hold blanks.
func (r *record) splitRequestLine() {
	if !r.has[fieldRequestLine] || r.has[fieldKey] {
		return
	}
	method, url := cutField(r.text[fieldRequestLine])
	if url == "" && (strings.HasPrefix(method, "/") || strings.Contains(method, "://")) {
		r.set(fieldKey, method) // a column named "request" that holds only the URL
		return
	}
	if i := strings.LastIndexAny(url, blanks); i >= 0 && isProtocol(url[i+1:]) {
		url = url[:i]
	}
	r.set(fieldMethod, method)
	r.set(fieldKey, url)
}

// isProtocol follows HTTP's grammar: a digit comes after the slash. Anything else is part of the URL.
func isProtocol(text string) bool {
	const name = "HTTP/"
	return len(text) > len(name) && hasPrefixFold(text, name) && allDigits(text[len(name):len(name)+1])
}

func (r *record) key() string {
	key := present(r.text[fieldKey])
	if key == "" {
		return ""
	}
	if query := strings.TrimPrefix(present(r.text[fieldQuery]), "?"); query != "" && !strings.Contains(key, "?") {
		key += "?" + query
	}
	if key[0] == '/' {
		key = strings.ToLower(present(r.text[fieldHost])) + key
	}
	return key
}

func (r *record) size(defaultSize int64) (int64, error) {
	if r.has[fieldSize] {
		return parseSize(r.text[fieldSize])
	}
	if defaultSize == 0 {
		return 0, errNoSize
	}
	return defaultSize, nil
}

// parseStatus reads a status as logs and spreadsheets spell it: 200, 200.0, 200 OK, TCP_HIT/200.
func parseStatus(text string) (status int64, ok bool) {
	text, _ = cutField(text[strings.LastIndexByte(text, '/')+1:])
	status, err := parseWhole(text)
	return status, err == nil
}

// parseWhole reads a whole number, which a spreadsheet may have grouped or given an exponent.
func parseWhole(text string) (int64, error) {
	if allDigits(text) {
		return strconv.ParseInt(text, 10, 64)
	}
	if f, err := strconv.ParseFloat(text, 64); err == nil && strings.ContainsAny(text, "eE") {
		return strconv.ParseInt(strconv.FormatFloat(f, 'f', -1, 64), 10, 64)
	}
	return strconv.ParseInt(ungroup(text), 10, 64)
}

// parseSize reads a count of bytes. Bytes have no fractions, so a separator
// before three digits groups thousands, and one before zeros alone is a decimal
// point. 1.000 is both, and is refused.
func parseSize(text string) (int64, error) {
	if present(text) == "" {
		return 0, nil
	}
	if whole, ok := strings.CutSuffix(text, ".000"); ok && len(whole) <= 3 && allDigits(whole) && whole != "0" {
		return 0, unsettled("the size " + text + " may mean " + whole + " or " + whole + "000; write sizes as plain digits")
	}
	n, err := parseWhole(text)
	if err != nil || n < 0 || n > MaxObjectSize {
		return 0, skipSize
	}
	return n, nil
}

// ungroup removes a zero fraction and the separators of thousands, if that leaves digits.
func ungroup(text string) string {
	if i := strings.LastIndexAny(text, ".,"); i > 0 && strings.Trim(text[i+1:], "0") == "" && (len(text)-i != 4 || i > 3 && allDigits(text[:i])) {
		text = text[:i]
	}
	groups := strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(".,' \u2019\u00a0\u202f", r) })
	for i, g := range groups {
		last := i == len(groups)-1
		if !allDigits(g) || i == 0 && !strings.HasPrefix(text, g) || i > 0 && len(g) != 3 && (last || len(g) != 2) {
			return text
		}
	}
	return strings.Join(groups, "")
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
