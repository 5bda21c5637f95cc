package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/coopcache/coopcache"
)

const (
	maxPreamble    = 1000 // lines in which to find the format
	maxRecordLines = 100  // lines that one quoted cell may span
)

// A parser reads one line of its format into a record.
type parser func(line string) (record, error)

// What a parser may say of a line, beside a skip.
var (
	errNoRecord  = errors.New("a header or an empty row")
	errOpenQuote = errors.New("a quoted cell is never closed")
)

// A textDecoder finds the format from the first line that has one, and reads the rest in it.
type textDecoder struct {
	lines    *bufio.Scanner
	line     int64
	cfg      Config
	found    Format
	parse    parser
	prefixed bool // the first record had a collector's prefix
	times    timeParser
	preamble int
	first    string // the first line of the preamble, for the error if no format is found
}

func newTextDecoder(in io.Reader, cfg Config) *textDecoder {
	lines := bufio.NewScanner(in)
	lines.Buffer(make([]byte, bufferSize), MaxLineSize+len("\r\n"))
	lines.Split(splitLines)
	return &textDecoder{lines: lines, cfg: cfg, times: timeParser{order: cfg.DateOrder}}
}

func (d *textDecoder) position() int64 { return d.line }
func (d *textDecoder) format() Format  { return d.found }

func (d *textDecoder) next() (Request, error) {
	for {
		line, err := d.readLine()
		if errors.Is(err, io.EOF) && d.parse == nil && d.preamble > 0 {
			return Request{}, d.unknownFormat()
		}
		if err != nil {
			return Request{}, err
		}
		req, err := d.decode(line)
		if _, skipped := errors.AsType[skip](err); err == nil || skipped {
			return req, err
		}
		if !errors.Is(err, errNoRecord) {
			return Request{}, err
		}
	}
}

func (d *textDecoder) readLine() (string, error) {
	if d.lines.Scan() {
		d.line++
		// Joined files have a byte-order mark at each seam, and a log truncated
		// under its writer starts with zeros.
		return strings.TrimLeft(d.lines.Text(), "\ufeff\x00\x1a"), nil
	}
	switch err := d.lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return "", fmt.Errorf("%w: line %d is over the limit of %d bytes", coopcache.ErrTooLarge, d.line+1, MaxLineSize)
	case err != nil:
		return "", err
	}
	return "", io.EOF
}

func (d *textDecoder) decode(line string) (Request, error) {
	line = d.unwrap(line)
	trimmed := strings.TrimSpace(line)
	if trimmed == "" {
		return Request{}, errNoRecord
	}
	if d.parse == nil {
		d.found, d.parse = detect(line, d.cfg.Format)
		switch {
		case d.found == CSV:
			return Request{}, errNoRecord
		case d.parse == nil && trimmed[0] != '#':
			return Request{}, d.skipPreamble(trimmed)
		}
	}
	if d.parse == nil || trimmed[0] == '#' && d.found != W3C && d.found != CSV {
		return Request{}, errNoRecord
	}
	rec, err := d.parseRecord(line)
	if err != nil {
		return Request{}, err
	}
	req, err := rec.request(&d.times, d.cfg.Size)
	if errors.Is(err, errNoSize) && d.found == JSON {
		// Each object names its own fields, and servers mix other messages with their requests.
		return Request{}, skip(errNoSize)
	}
	if problem, ok := errors.AsType[unsettled](err); ok {
		err = fmt.Errorf("%w: line %d: %w", ErrFormat, d.line, problem)
	}
	return req, err
}

// unwrap removes what a log collector added to a line. A table's row may start
// as a prefix does, so only the formats that have no header lose one.
func (d *textDecoder) unwrap(line string) string {
	line = withoutDockerEnvelope(line)
	if d.parse != nil && !d.prefixed {
		return line
	}
	inner := withoutCollectorPrefix(line)
	if d.parse == nil && inner != line {
		format, _ := detect(inner, d.cfg.Format)
		if d.prefixed = format == Squid || format == Common || format == JSON; !d.prefixed {
			return line
		}
	}
	return inner
}

// parseRecord parses the record that starts with line, and reads on while a quote is open.
func (d *textDecoder) parseRecord(line string) (record, error) {
	start := d.line
	for {
		rec, err := d.parse(line)
		if !errors.Is(err, errOpenQuote) {
			return rec, err
		}
		more, err := d.readLine()
		if errors.Is(err, io.EOF) || d.line-start >= maxRecordLines || len(line)+len(more) > MaxLineSize {
			return record{}, fmt.Errorf("%w: line %d: %w", ErrFormat, start, errOpenQuote)
		}
		if err != nil {
			return record{}, err
		}
		line += "\n" + more
	}
}

func (d *textDecoder) skipPreamble(line string) error {
	if d.preamble++; d.preamble == 1 {
		d.first = line
	}
	if d.preamble >= maxPreamble {
		return d.unknownFormat()
	}
	return skipPreamble
}

func (d *textDecoder) unknownFormat() error {
	want := "a Squid, Common, Combined or W3C log, JSON with one object a line, oracleGeneral records, or a table whose header names a url or key column"
	if d.cfg.Format != "" {
		want = "the " + string(d.cfg.Format) + " format"
	}
	return fmt.Errorf("%w: none of the first %d lines is a record or a header; want %s; the text starts %.80q", ErrFormat, d.line, want, d.first)
}

// detect returns the format of a line and a parser for it, or nothing. Only is
// the one format to try, if any.
func detect(line string, only Format) (Format, parser) {
	formats := []struct {
		format Format
		start  func(line string) parser
	}{
		{W3C, startW3C},
		{JSON, ifParses(parseJSON)},
		{Squid, ifParses(parseSquid)},
		{Common, ifParses(parseCommon)},
		{CSV, startCSV},
	}
	for _, f := range formats {
		if only != "" && only != f.format {
			continue
		}
		if p := f.start(line); p != nil {
			return f.format, p
		}
	}
	return "", nil
}

// ifParses starts a format that has no header.
func ifParses(p parser) func(string) parser {
	return func(line string) parser {
		if _, err := p(line); err != nil || strings.HasPrefix(strings.TrimSpace(line), "#") {
			return nil
		}
		return p
	}
}
