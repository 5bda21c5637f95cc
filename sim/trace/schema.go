package trace

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// maxColumns bounds the names that are remembered of a log whose records each choose their own.
const maxColumns = 4096

// A column is one named thing in a log's records.
type column struct {
	name  string // as the log spells it
	plain string // the name that is judged, in lower case and without punctuation
	meaning

	given   bool    // the user has said what it holds
	pending bool    // it had no value in the sample, so it is judged by its first
	unit    float64 // of a size, in bytes; 0 if it counts bytes
	path    bool    // a key that is within its host, though no slash starts it: a path, or a block of a volume
	overKey bool    // a request line whose URL is a better key than the key's column
	seconds bool    // a time that counts seconds, however few

	values []string // those of the sample that are not empty
}

// spelled returns a way to name the column in a mapping, which a shell leaves as it is.
func (c *column) spelled() string {
	if number, ok := strings.CutPrefix(c.name, "column "); ok && allDigits(number) {
		return number
	}
	if isLabel(c.name) || c.plain == "" {
		return c.name
	}
	return plainName(c.name)
}

// A schema decides which column holds which field, in every format that has names.
// Its parser first shows it a sample of the log; it then judges each column by name and by values.
type schema struct {
	mapping *mapping
	trusted bool // the names come from a format's definition, and mean what they say
	columns []*column
	byName  map[string]*column

	learning bool
	row      []cell   // being shown
	rows     [][]cell // the sample
	judged   bool
	doubts   []string
}

type cell struct {
	column *column
	text   string
}

func newSchema(opts *options) *schema {
	return &schema{mapping: &opts.mapping, byName: map[string]*column{}}
}

// ignored stands for the columns past the limit.
var ignored = &column{meaning: meaning{field: fieldNone}}

// column returns the column of a name, which it adds if it is new.
func (s *schema) column(name string) *column {
	c := s.byName[name]
	if c == nil {
		if len(s.columns) >= maxColumns {
			return ignored
		}
		name = strings.Clone(name)
		c = s.add(name, name, 0)
		s.byName[name] = c
	}
	return c
}

// add adds a column, which is judged by its alias. Its number in a table is from 1, and otherwise 0.
func (s *schema) add(name, alias string, number int) *column {
	c := &column{name: name, plain: plainName(alias), meaning: meaningOf(alias)}
	if c.field != fieldNone && s.mapping[c.field] != "" {
		c.field = fieldNone
	}
	for f, want := range s.mapping {
		switch {
		case want == "" || want == unread:
		case want == name, want == strconv.Itoa(number):
			c.meaning, c.given = meaning{field: field(f)}, true
		case plainName(want) == plainName(name) && !allDigits(want) && !c.given:
			c.meaning, c.given = meaning{field: field(f), rank: 1}, true
		}
	}
	c.path = strings.HasSuffix(c.plain, "path") || c.plain == "lba" || c.plain == "lbn"
	c.seconds = slices.Contains([]string{"relativeunix", "optime", "clocktime"}, c.plain) || c.given || s.trusted
	c.pending = s.judged && c.field != fieldNone
	s.columns = append(s.columns, c)
	return c
}

// put gives a record one of its line's values.
func (s *schema) put(rec *record, c *column, text string) {
	switch {
	case s.learning:
		if c != ignored {
			s.row = append(s.row, cell{c, strings.TrimSpace(text)})
		}
	case c.field == fieldNone:
	case !c.pending || s.admit(c, strings.TrimSpace(text)):
		rec.offer(c, text)
	}
}

// admit judges a column that is first met after the sample. It never displaces one that was in it.
func (s *schema) admit(c *column, text string) bool {
	if present(text) == "" {
		return false
	}
	if c.values = []string{text}; !c.given && (c.weak || c.isVagueHost() || !c.fits()) {
		c.field = fieldNone
		return false
	}
	c.pending, c.values, c.rank = false, nil, c.rank+1000*rankStep
	return true
}

// learn shows the schema a sample through its parser, and returns the number of records in it.
func (s *schema) learn(sample []line, parse parser) int {
	s.learning = true
	for range records(sample, func(text string, rec *record) error { s.row = nil; return parse(text, rec) }) {
		s.rows = append(s.rows, s.row)
	}
	s.learning = false
	parsed := len(s.rows)
	s.dropOtherMessages()
	for _, row := range s.rows {
		for _, cell := range row {
			if present(cell.text) != "" {
				cell.column.values = append(cell.column.values, cell.text)
			}
		}
	}
	s.judge()
	for _, c := range s.columns {
		c.values = nil
	}
	s.rows, s.row, s.judged = nil, nil, true
	return parsed
}

// dropOtherMessages keeps a server's other messages from having a say, if its requests can be told from them.
func (s *schema) dropOtherMessages() {
	isOther := func(row []cell) bool {
		return !slices.ContainsFunc(row, func(c cell) bool { return c.column.field == fieldMethod || c.column.field == fieldRequestLine })
	}
	requests := slices.DeleteFunc(slices.Clone(s.rows), isOther)
	if len(requests) == 0 || len(requests) == len(s.rows) {
		return
	}
	for _, c := range s.columns {
		c.pending = c.field != fieldNone
	}
	s.rows = requests
	for _, row := range requests {
		for _, cell := range row {
			cell.column.pending = false
		}
	}
}

// holding returns the columns that hold a field, best first.
func (s *schema) holding(f field) (list []*column) {
	for _, c := range s.columns {
		if c.field == f && !c.pending {
			list = append(list, c)
		}
	}
	slices.SortStableFunc(list, func(a, b *column) int { return a.rank - b.rank })
	return list
}

func (s *schema) has(f field) bool {
	return slices.ContainsFunc(s.columns, func(c *column) bool { return c.field == f && !c.pending })
}

func (s *schema) hasKey() bool { return s.has(fieldKey) || s.has(fieldRequestLine) }

func (s *schema) hasName(plain ...string) bool {
	return slices.ContainsFunc(s.columns, func(c *column) bool { return slices.Contains(plain, c.plain) })
}

func (s *schema) doubt(format string, args ...any) {
	s.doubts = append(s.doubts, fmt.Sprintf(format, args...))
}

// unmatched returns a column that the user named and the log lacks, if there is one.
func (s *schema) unmatched() (f field, name string) {
	for f, name := range s.mapping {
		found := func(c *column) bool {
			return c.given && (c.field == field(f) || field(f) == fieldKey && c.field == fieldRequestLine)
		}
		if name != "" && name != unread && !slices.ContainsFunc(s.columns, found) {
			return field(f), name
		}
	}
	return fieldNone, ""
}

// listNames spells the columns' names for a message.
func (s *schema) listNames() string {
	const most = 80
	var names []string
	for _, c := range s.columns[:min(len(s.columns), most)] {
		names = append(names, fmt.Sprintf("%.60q", c.name))
	}
	if more := len(s.columns) - most; more > 0 {
		names = append(names, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(names, ", ")
}
