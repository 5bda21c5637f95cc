package trace

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"unicode"
)

// fieldNames lists what logs call each field, best first, in lower case and
// without punctuation.
var fieldNames = [fieldCount][]string{
	fieldKey: {"url", "requesturl", "requesturi", "clientrequesturi", "uri", "csuri", "csuristem", "key", "cachekey",
		"path", "requestpath", "objectid", "objid", "object", "id"},
	fieldHost:        {"xhostheader", "cshost", "host", "httphost", "requesthost", "clientrequesthost"},
	fieldQuery:       {"csuriquery", "query", "querystring", "args"},
	fieldRequestLine: {"request", "requestline"},
	fieldMethod:      {"method", "csmethod", "requestmethod", "httpmethod", "clientrequestmethod", "verb"},
	fieldStatus:      {"status", "scstatus", "statuscode", "httpstatus", "responsecode", "edgeresponsestatus", "downstreamstatus"},
	fieldSize: {"size", "sizebytes", "objectsize", "objsize", "bodybytessent", "bytes", "scbytes", "bytessent",
		"responsesize", "responsebytes", "edgeresponsebytes", "downstreamcontentsize", "contentlength", "length"},
	fieldClient: {"client", "clientip", "cip", "clientid", "clienthost", "remoteip", "remoteaddr", "remotehost", "ip", "user"},
	fieldDate:   {"date"},
	fieldTime:   {"timestamp", "ts", "time", "datetime", "timelocal", "timeiso8601", "edgestarttimestamp", "startutc"},
}

// columns says where each field stands in a row; -1 is nowhere.
type columns [fieldCount]int

func findColumns(header []string) columns {
	names := make([]string, len(header))
	for i, name := range header {
		names[i] = plainName(name)
	}
	var c columns
	for f := range c {
		c[f] = -1
		for _, name := range fieldNames[f] {
			if c[f] = slices.Index(names, name); c[f] >= 0 {
				break
			}
		}
	}
	// An "id" beside a request line numbers the rows.
	if c[fieldRequestLine] >= 0 && c[fieldKey] >= 0 && names[c[fieldKey]] == "id" {
		c[fieldKey] = -1
	}
	return c
}

func plainName(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

func (c *columns) namesKey() bool { return c[fieldKey] >= 0 || c[fieldRequestLine] >= 0 }

func (c *columns) record(cells []string) (rec record, err error) {
	for f, i := range c {
		if i >= len(cells) {
			return rec, skipMalformed
		}
		if i >= 0 {
			rec.set(field(f), cells[i])
		}
	}
	return rec, nil
}

// A table splits the rows under a header.
type table struct {
	header    []string
	columns   columns
	separator rune // a space stands for any run of blanks
	buf       *bufio.Reader
}

func startCSV(line string) parser {
	if t := findHeader(line); t != nil {
		return t.parseCSV
	}
	return nil
}

// findHeader returns the table that line is the header of, or nil.
func findHeader(line string) *table {
	line, comment := strings.CutPrefix(line, "#")
	if strings.Contains(line, `":`) {
		return nil // a piece of indented JSON
	}
	var best *table
	for _, sep := range ",\t;| " {
		t := &table{separator: sep, buf: bufio.NewReader(nil)}
		t.header, _ = t.split(line)
		t.columns = findColumns(t.header)
		// Prose can hold the word "URL": a title or a comment is a header only if it is mostly field names.
		prose := (sep == ' ' || comment) && (t.known() < 2 || 3*t.known() < 2*len(t.header))
		if t.columns.namesKey() && !prose && (best == nil || t.known() > best.known()) {
			best = t
		}
	}
	return best
}

// known counts the fields that the header names.
func (t *table) known() (n int) {
	for _, i := range t.columns {
		if i >= 0 {
			n++
		}
	}
	return n
}

func (t *table) split(line string) ([]string, error) {
	if !strings.Contains(line, `"`) {
		if t.separator == ' ' {
			return strings.Fields(line), nil
		}
		return strings.Split(line, string(t.separator)), nil
	}
	t.buf.Reset(strings.NewReader(line + "\n"))
	r := csv.NewReader(t.buf)
	r.Comma, r.LazyQuotes, r.TrimLeadingSpace = t.separator, true, t.separator != '\t'
	cells, err := r.Read()
	if err != nil {
		return nil, skipMalformed
	}
	if strings.HasSuffix(cells[len(cells)-1], "\n") && strings.Count(line, `"`)%2 == 1 {
		return nil, errOpenQuote
	}
	return cells, nil
}

func (t *table) parseCSV(line string) (record, error) {
	cells, err := t.split(line)
	filled := len(cells)
	for filled > 0 && strings.TrimSpace(cells[filled-1]) == "" {
		filled--
	}
	comment := strings.HasPrefix(line, "#")
	switch {
	case comment && (t.columns[fieldKey] != 0 || len(cells) != len(t.header)):
		return record{}, errNoRecord
	case err != nil:
		return record{}, err
	case filled == 0 || slices.Equal(cells, t.header): // joined files repeat the header
		return record{}, errNoRecord
	case filled > len(t.header): // an unquoted separator has shifted the cells
		return record{}, skipMalformed
	}
	return t.columns.record(cells)
}

const w3cFields = "#Fields:"

func startW3C(line string) parser {
	if !hasPrefixFold(strings.TrimSpace(line), w3cFields) {
		return nil
	}
	return (&table{buf: bufio.NewReader(nil)}).parseW3C
}

// parseW3C follows each #Fields directive: IIS writes a new one when it restarts.
func (t *table) parseW3C(line string) (record, error) {
	line = strings.TrimSpace(line)
	if hasPrefixFold(line, w3cFields) {
		t.header = strings.Fields(line[len(w3cFields):])
		t.columns = findColumns(t.header)
	}
	if line[0] == '#' {
		return record{}, errNoRecord
	}
	t.separator = ' '
	if strings.Contains(line, "\t") {
		t.separator = '\t'
	}
	cells, err := t.split(line)
	if err != nil || len(cells) != len(t.header) {
		return record{}, skipMalformed
	}
	return t.columns.record(cells)
}

// parseJSON reads a flat object, or one that, like Caddy's, nests some fields under "request".
func parseJSON(line string) (record, error) {
	var object, nested map[string]json.RawMessage
	line = strings.TrimSuffix(strings.TrimSpace(line), ",") // an array with an element a line
	if !strings.HasPrefix(line, "{") || json.Unmarshal([]byte(line), &object) != nil {
		return record{}, skipMalformed
	}
	var names, cells []string
	for _, name := range sortedKeys(object) {
		if plainName(name) == "request" && json.Unmarshal(object[name], &nested) == nil {
			continue
		}
		names, cells = append(names, name), append(cells, jsonText(object[name]))
	}
	for _, name := range sortedKeys(nested) {
		names, cells = append(names, name), append(cells, jsonText(nested[name]))
	}
	c := findColumns(names)
	return c.record(cells)
}

func sortedKeys(object map[string]json.RawMessage) []string {
	return slices.Sorted(maps.Keys(object))
}

// jsonText returns a string's value, a number's digits, and nothing for the rest.
func jsonText(raw json.RawMessage) (text string) {
	if raw[0] == '-' || allDigits(string(raw[:1])) {
		return string(raw)
	}
	if raw[0] == '"' && !bytes.ContainsRune(raw, '\\') {
		return string(raw[1 : len(raw)-1]) // Unmarshal would merge keys that differ in bytes that are not UTF-8
	}
	if json.Unmarshal(raw, &text) != nil {
		return ""
	}
	return text
}
