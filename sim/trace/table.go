package trace

import (
	"bufio"
	"encoding/csv"
	"slices"
	"strings"
)

const (
	separators = ",\t;| " // a space stands for any run of blanks
	w3cFields  = "#Fields:"
)

// A splitter cuts a row into cells.
type splitter struct {
	separator rune
	cells     []string
	buf       *bufio.Reader
}

// split returns cells that last until its next call.
func (s *splitter) split(text string) ([]string, error) {
	if strings.Contains(text, `"`) {
		return s.splitQuoted(text)
	}
	if s.separator == ' ' {
		s.cells = slices.AppendSeq(s.cells[:0], strings.FieldsSeq(text))
		return s.cells, nil
	}
	s.cells = s.cells[:0]
	for {
		i := strings.IndexByte(text, byte(s.separator))
		if i < 0 {
			s.cells = append(s.cells, text)
			return s.cells, nil
		}
		s.cells, text = append(s.cells, text[:i]), text[i+1:]
	}
}

func (s *splitter) splitQuoted(text string) ([]string, error) {
	if s.buf == nil {
		s.buf = bufio.NewReader(nil)
	}
	s.buf.Reset(strings.NewReader(text + "\n"))
	r := csv.NewReader(s.buf)
	r.Comma, r.LazyQuotes, r.TrimLeadingSpace = s.separator, true, s.separator != '\t'
	cells, err := r.Read()
	if err != nil {
		return nil, skipMalformed
	}
	if strings.HasSuffix(cells[len(cells)-1], "\n") && strings.Count(text, `"`)%2 == 1 {
		return nil, errOpenQuote
	}
	return cells, nil
}

// A header is a line of names, and how they are separated.
type header struct {
	names     []string
	separator rune
	known     int // how many fields it names
	key, size bool
}

// readHeader returns text as a header, or nil if it cannot be one.
func readHeader(text string, m *mapping) *header {
	text, comment := strings.CutPrefix(text, "#")
	if containsAny(text, `":`, "://", " HTTP/1", "\tGET\t") {
		return nil // a piece of JSON, or a request
	}
	var best *header
	for _, sep := range separators {
		names, _ := (&splitter{separator: sep}).split(text)
		h := &header{names: names, separator: sep}
		data := h.count(m)
		// Prose can hold the word "URL": a title or a comment is a header only if it is mostly field names.
		prose := (sep == ' ' || comment) && (h.known < 2 || 3*h.known < 2*len(names)) && (comment || !h.key || !h.size || len(names) > 2*h.known)
		if prose || data > 0 && h.known < max(data, 2) || len(names) < 2 && !h.key {
			continue
		}
		if best == nil || h.known > best.known || h.known == best.known && len(names) > len(best.names) {
			best = h
		}
	}
	return best
}

// count counts the fields that a header names, and returns the number of its cells that look like data.
func (h *header) count(m *mapping) (data int) {
	var named [fieldCount + 1]bool
	for _, name := range h.names {
		name = strings.TrimSpace(name)
		if isData(name) {
			data++
			continue
		}
		f := meaningOf(name).field
		if i := slices.IndexFunc(m[:], func(want string) bool { return plainName(want) != "" && plainName(want) == plainName(name) }); i >= 0 {
			f = field(i)
		}
		if f != fieldNone && !named[f] {
			named[f] = true
			h.known++
		}
	}
	h.key, h.size = named[fieldKey] || named[fieldRequestLine], named[fieldSize]
	return data
}

func isData(text string) bool {
	return text != "" && (isDigit(text[0]) || isURL(text) || text == "GET")
}

// A table reads rows of cells.
type table struct {
	splitter
	*schema
	header  []string // nil if the table has none
	w3c     bool
	ordered []*column
	needed  int  // cells that a row must have
	urls    bool // the keys so far are URLs
}

// tableLayout returns the layout of the rows in sample. Names are the columns', from the header or from the format's definition.
func tableLayout(format Format, t *table, names []string, sample []line) *layout {
	for i, name := range names {
		t.ordered = append(t.ordered, t.add(strings.TrimSpace(name), strings.TrimSpace(name), i+1))
	}
	l := &layout{format: format, parse: t.parse, schema: t.schema, ownComments: true}
	l.parsed = t.learn(sample, t.parse)
	for f := range fieldCount {
		if list := t.holding(f); len(list) > 0 {
			t.needed = max(t.needed, slices.Index(t.ordered, list[0])+1)
		}
	}
	return l
}

// csvLayout tries the first few lines that may be a header, and takes the first that has records under it.
func csvLayout(sample []line, opts *options) (found *layout) {
	const mostTried, mostLines = 5, 100
	tried := 0
	for i, first := range sample {
		if tried == mostTried {
			break
		}
		if i >= mostLines && hasDigit(first.text) {
			continue
		}
		h := readHeader(first.text, &opts.mapping)
		if h == nil || h.known == 0 && !hasDataUnder(h, sample[i+1:]) {
			continue
		}
		tried++
		t := &table{splitter: splitter{separator: h.separator}, schema: newSchema(opts), header: h.names}
		l := tableLayout(CSV, t, h.names, sample[i+1:])
		if l.header = first.number; l.grade(sample[i+1:]) > 0 {
			return l
		}
		if found == nil || !found.schema.hasKey() && (t.hasKey() || l.parsed > found.parsed) {
			found = l
		}
	}
	return found
}

func hasDigit(text string) bool {
	for i := range len(text) {
		if isDigit(text[i]) {
			return true
		}
	}
	return false
}

func hasDataUnder(h *header, rest []line) bool {
	i := slices.IndexFunc(rest, func(l line) bool { return strings.TrimSpace(l.text) != "" })
	if i < 0 {
		return false
	}
	cells, _ := (&splitter{separator: h.separator}).split(rest[i].text)
	return len(cells) == len(h.names) && slices.ContainsFunc(cells, func(c string) bool { return isData(strings.TrimSpace(c)) })
}

func w3cNames(text string) (names []string, ok bool) {
	if text = strings.TrimSpace(text); !hasPrefixFold(text, w3cFields) {
		return nil, false
	}
	return strings.Fields(text[len(w3cFields):]), true
}

func w3cLayout(sample []line, opts *options) *layout {
	for i, first := range sample {
		if names, ok := w3cNames(first.text); ok {
			l := tableLayout(W3C, &table{schema: newSchema(opts), header: names, w3c: true}, names, sample[i+1:])
			l.header = first.number
			l.grade(sample[i+1:])
			return l
		}
	}
	return nil
}

func (t *table) parse(text string, rec *record) error {
	cut := t.cutRow
	if t.w3c {
		cut = t.cutW3C
	}
	cells, err := cut(text)
	if err != nil {
		return err
	}
	if len(cells) < t.needed {
		return skipMalformed
	}
	for i, c := range t.ordered[:min(len(cells), len(t.ordered))] {
		t.put(rec, c, cells[i])
	}
	t.urls = t.urls || isURL(rec.text[fieldKey])
	return nil
}

func (t *table) cutRow(text string) ([]string, error) {
	cells, err := t.split(text)
	filled := len(cells)
	for filled > 0 && strings.TrimSpace(cells[filled-1]) == "" {
		filled--
	}
	switch {
	case strings.HasPrefix(text, "#") && (t.ordered[0].field != fieldKey || len(cells) != len(t.ordered)):
		return nil, errNoRecord
	case err != nil:
		return nil, err
	case filled == 0 || slices.Equal(cells, t.header): // joined files repeat the header
		return nil, errNoRecord
	case t.header != nil && !hasDigit(text) && t.isOtherHeader(text):
		return nil, errNewLayout
	case t.isTotal(cells):
		return nil, skipTotal
	case t.header != nil && filled > len(t.header): // an unquoted separator has shifted the cells
		return nil, skipMalformed
	}
	return cells, nil
}

func (t *table) isOtherHeader(text string) bool {
	h := readHeader(text, t.mapping)
	return h != nil && h.key && h.known >= 2
}

var totalLabels = []string{"total", "totals", "grand total", "subtotal", "sum", "average", "summe", "gesamt", "totale", "totaal", "итого", "合計", "合计"}

// isTotal reports whether a row has a spreadsheet's label for its first cell or its key. In lower case, that may be a cache's key.
func (t *table) isTotal(cells []string) bool {
	const longest = 16
	for i, c := range t.ordered[:min(len(cells), len(t.ordered))] {
		if i > 0 && c.field != fieldKey && c.field != fieldRequestLine {
			continue
		}
		label := strings.TrimSuffix(strings.TrimSpace(cells[i]), ":")
		if label == "" || label[0] < 'A' || len(label) > longest || c.field == fieldKey && !t.urls && label[0] >= 'a' {
			continue
		}
		if slices.ContainsFunc(totalLabels, func(total string) bool { return strings.EqualFold(total, label) }) {
			return true
		}
	}
	return false
}

// cutW3C follows each #Fields directive: IIS writes a new one when it restarts.
func (t *table) cutW3C(text string) ([]string, error) {
	text = strings.TrimSpace(text)
	if names, ok := w3cNames(text); ok && !slices.Equal(names, t.header) {
		return nil, errNewLayout
	}
	if text[0] == '#' {
		return nil, errNoRecord
	}
	t.separator = ' '
	if strings.Contains(text, "\t") {
		t.separator = '\t'
	}
	cells, err := t.split(text)
	if err != nil || len(cells) != len(t.header) {
		return nil, skipMalformed
	}
	return cells, nil
}
