package trace

import (
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// maxJSONDepth bounds the objects and arrays around a value.
const maxJSONDepth = 64

// A jsonWalker hands each string, number and null of a JSON object to a function, with its member.
// It is many times quicker than encoding/json, and keeps bytes that are not UTF-8, which may tell two keys apart.
type jsonWalker struct {
	root    member
	members int
	visit   func(m *member, text string, escaped bool)

	text string // being read
	at   int
}

// A member is a name in an object. Records tend to list their names in one order, so each member remembers its successor.
type member struct {
	name     string // as it is written
	path     string // from the record, with dots
	column   *column
	children map[string]*member
	first    *member // of the children, last time
	next     *member // of the siblings, last time
}

// walk reads the object that text holds, and reports whether it is well formed.
func (w *jsonWalker) walk(text string) bool {
	w.text, w.at = text, 0
	return w.peek() == '{' && w.object(&w.root, 0) && strings.Trim(text[w.at:], ",] \t\r") == ""
}

// nbsp is the blank of text that was pasted from a page.
const nbsp = "\u00a0"

// peek skips blanks and returns the next byte, or 0 at the end.
func (w *jsonWalker) peek() byte {
	for ; w.at < len(w.text); w.at++ {
		if c := w.text[w.at]; c > ' ' && c != nbsp[0] && c != nbsp[1] {
			return c
		}
	}
	return 0
}

// object reads the object at w.at. If parent is nil, it only passes over it.
func (w *jsonWalker) object(parent *member, depth int) bool {
	var expected **member
	if parent != nil {
		expected = &parent.first
	}
	for w.at++; w.peek() == '"'; {
		name, _, ok := w.quoted()
		if !ok || w.peek() != ':' {
			return false
		}
		w.at++
		var m *member
		if parent != nil {
			if m = *expected; m == nil || m.name != name {
				m = w.child(parent, name)
				*expected = m
			}
			if m != nil {
				expected = &m.next
			}
		}
		if !w.value(m, depth+1) {
			return false
		}
		if w.peek() != ',' {
			break
		}
		w.at++
	}
	return w.take('}')
}

func (w *jsonWalker) take(c byte) bool {
	if w.peek() != c {
		return false
	}
	w.at++
	return true
}

// child returns nil once there are too many members to remember.
func (w *jsonWalker) child(parent *member, name string) *member {
	const longestPath = 256
	m := parent.children[name]
	if m == nil && w.members < 2*maxColumns && len(parent.path)+len(name) < longestPath {
		name = strings.Clone(name)
		m = &member{name: name, path: strings.TrimPrefix(parent.path+"."+unescape(name), ".")}
		if parent.children == nil {
			parent.children = map[string]*member{}
		}
		parent.children[name] = m
		w.members++
	}
	return m
}

func (w *jsonWalker) value(m *member, depth int) bool {
	switch w.peek() {
	case '"':
		text, escaped, ok := w.quoted()
		if ok && m != nil {
			w.visit(m, text, escaped)
		}
		return ok
	case '{':
		return depth < maxJSONDepth && w.object(m, depth)
	case '[':
		return depth < maxJSONDepth && w.array(m, depth)
	}
	start := w.at
	for ; w.at < len(w.text); w.at++ {
		if c := w.text[w.at]; c == ',' || c == '}' || c == ']' || c == '"' || c <= ' ' {
			break
		}
	}
	text := w.text[start:w.at]
	if text == "null" || text == "true" || text == "false" {
		text = ""
	}
	if m != nil {
		w.visit(m, text, false)
	}
	return w.at > start
}

// array takes a list of strings, such as a header's values, for its first. It passes over objects.
func (w *jsonWalker) array(m *member, depth int) bool {
	for w.at++; w.peek() != ']'; m = nil {
		if w.peek() == '{' {
			m = nil
		}
		if !w.value(m, depth+1) {
			return false
		}
		if !w.take(',') {
			break
		}
	}
	return w.take(']')
}

// quoted reads the string at w.at, and returns it as it is written.
func (w *jsonWalker) quoted() (text string, escaped, ok bool) {
	s, start := w.text, w.at+1
	for i := start; i < len(s); i++ {
		if c := s[i]; c == '"' {
			w.at = i + 1
			return s[start:i], escaped, true
		} else if c == '\\' {
			escaped = true
			i++
		}
	}
	return "", false, false
}

// unescape returns the value of a JSON string. An escape that JSON lacks, such as nginx's \x22, stays as it is.
func unescape(text string) string {
	var b strings.Builder
	b.Grow(len(text))
	for {
		i := strings.IndexByte(text, '\\')
		if i < 0 || i+1 == len(text) {
			b.WriteString(text)
			return b.String()
		}
		b.WriteString(text[:i])
		text = text[i:]
		size := 2
		if k := strings.IndexByte(`"\/bfnrt`, text[1]); k >= 0 {
			b.WriteByte("\"\\/\b\f\n\r\t"[k])
		} else if r, n := unicodeEscape(text); n > 0 {
			b.WriteRune(r)
			size = n
		} else {
			b.WriteString(text[:size])
		}
		text = text[size:]
	}
}

// unicodeEscape reads \uXXXX, or a surrogate pair of them. Its size is 0 if text starts with neither.
func unicodeEscape(text string) (r rune, size int) {
	const one = len(`\u0000`)
	hex := func(s string) rune {
		if len(s) < one || s[:2] != `\u` {
			return -1
		}
		n, err := strconv.ParseUint(s[2:one], 16, 16)
		if err != nil {
			return -1
		}
		return rune(n)
	}
	switch r = hex(text); {
	case r < 0:
		return 0, 0
	case !utf16.IsSurrogate(r):
		return r, one
	}
	if r = utf16.DecodeRune(r, hex(text[one:])); r == utf8.RuneError {
		return 0, 0
	}
	return r, 2 * one
}

// A jsonParser reads a line that is an object, or that ends with one as Caddy's console format does.
type jsonParser struct {
	jsonWalker
	*schema
	rec      *record
	requests bool // the sample's requests have both a method and a status
}

func jsonLayout(sample []line, opts *options) *layout {
	p := &jsonParser{schema: newSchema(opts)}
	p.visit = p.putMember
	l := &layout{format: JSON, parse: p.parse, schema: p.schema, parsed: p.learn(sample, p.parse)}
	p.requests = p.has(fieldMethod) && p.has(fieldStatus)
	l.grade(sample)
	return l
}

func (p *jsonParser) parse(text string, rec *record) error {
	start := strings.IndexByte(text, '{')
	if p.rec = rec; start < 0 || !p.walk(text[start:]) {
		return skipMalformed
	}
	if p.requests && !rec.has(fieldMethod) && !rec.has(fieldRequestLine) && !rec.has(fieldStatus) {
		return skipNotObject
	}
	if start > 0 && !rec.has(fieldTime) && !rec.has(fieldDate) {
		if stamp := leadingTime.FindString(text[:start]); stamp != "" {
			rec.setFrom(collectorTime, fieldTime, stamp)
		}
	}
	return nil
}

func (p *jsonParser) putMember(m *member, text string, escaped bool) {
	if m.column == nil {
		m.column = p.column(m.path)
	}
	if m.column.field == fieldNone && !p.learning {
		return
	}
	if escaped {
		text = unescape(text)
	}
	p.put(p.rec, m.column, text)
}
