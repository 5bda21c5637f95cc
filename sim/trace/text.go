package trace

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
)

// A textDecoder judges a log's layout from its first lines, and reads all its lines in it.
type textDecoder struct {
	lines   *lineReader
	line    int64
	opts    *options
	account *account

	layout    *layout // nil before the first line
	unwrapper *unwrapper
	unread    []field
	started   bool // a line has been a record
	times     timeParser

	rec     record
	named   [fieldCount]*column // the last that the account was told of
	last    Request
	repeats int64 // of the last, still to give
}

func newTextDecoder(lines *lineReader, opts *options, acct *account) *textDecoder {
	return &textDecoder{lines: lines, opts: opts, account: acct, unwrapper: newUnwrapper(), times: timeParser{order: acct.order}}
}

func (d *textDecoder) position() int64 { return d.line }

func (d *textDecoder) format() Format {
	if d.layout == nil {
		return ""
	}
	return d.layout.format
}

func (d *textDecoder) next(req *Request) error {
	if d.repeats > 0 {
		*req = d.last
		d.repeats--
		return nil
	}
	if d.layout == nil {
		if err := d.chooseLayout(d.opts); err != nil {
			return err
		}
	}
	for {
		l, err := d.lines.next()
		if err != nil {
			return err
		}
		d.line = l.number
		switch err := d.parseLine(l.text); {
		case err == nil:
			return d.request(req)
		case errors.Is(err, errNewLayout):
			d.lines.unread(l)
			same := *d.opts
			same.Format = d.layout.format
			if err := d.chooseLayout(&same); err != nil {
				return fmt.Errorf("line %d: %w", l.number, err)
			}
		case !errors.Is(err, errNoRecord):
			return err
		}
	}
}

func (d *textDecoder) chooseLayout(opts *options) error {
	sample, stop := d.lines.sample()
	l := detect(sample, opts)
	var err error
	switch {
	case l != nil && (l.header != 0 || firstText(sample) != ""):
		err = l.check(sample, opts)
	case firstText(sample) == "" && stop != nil:
		return stop
	default:
		err = unknownFormat(sample, opts)
	}
	if err != nil {
		if errors.Is(stop, io.EOF) {
			stop = nil
		}
		return cmp.Or(stop, err) // damage explains a text that makes no sense
	}
	d.adopt(l, sample)
	return nil
}

func (d *textDecoder) adopt(l *layout, sample []line) {
	d.layout, d.named, d.unread = l, [fieldCount]*column{}, nil
	for f, name := range d.opts.mapping {
		if name == unread {
			d.unread = append(d.unread, field(f))
		}
	}
	if l.schema != nil {
		l.doubts = append(l.doubts, l.schema.doubts...)
	}
	if !d.opts.IgnoreTimes {
		d.surveyTimes(sample)
	}
	for _, doubt := range l.doubts {
		d.account.doubt("%s", doubt)
	}
	if l.schema == nil {
		d.account.skipAdvice = "; if the server has a format of its own, " + adviceLogFormat
	} else if l.format != Custom {
		d.account.skipAdvice = "; the log has " + l.schema.listNames() + "; if the wrong ones were taken, " + adviceColumns
	}
}

// surveyTimes learns the order of dates from anywhere in the sample. It gives up on times that are mostly unreadable.
func (d *textDecoder) surveyTimes(sample []line) {
	l, survey := d.layout, timeParser{order: d.times.order}
	read, unreadable, example := 0, 0, ""
	for len(sample) > 0 && sample[0].number <= l.header {
		sample = sample[1:]
	}
	for rec := range records(sample, func(text string, rec *record) error { return l.parse(d.unwrapper.unwrap(text, l.wrappers), rec) }) {
		if _, err := survey.parseRecord(rec); errors.Is(err, skipTime) {
			unreadable, example = unreadable+1, strings.TrimSpace(rec.text[fieldDate]+" "+rec.text[fieldTime])
		} else {
			read++
		}
	}
	d.times.order, d.account.order = survey.order, survey.order
	if unreadable > read {
		d.unread = append(d.unread, fieldDate, fieldTime)
		l.doubts = append(l.doubts, fmt.Sprintf("times such as %.40q cannot be read, and were ignored", example))
	}
}

// parseLine fills d.rec from the record that starts with text, and reads on while a quote is open.
func (d *textDecoder) parseLine(text string) error {
	l := d.layout
	if l.wrappers > 0 {
		text = d.unwrapper.unwrap(text, l.wrappers)
	}
	switch trimmed := strings.TrimSpace(text); {
	case trimmed == "", d.line == l.header, trimmed[0] == '#' && (!l.ownComments || d.line < l.header):
		return errNoRecord
	case d.line < l.header:
		return skipPreamble
	}
	for start := d.line; ; {
		d.rec = record{}
		switch err := l.parse(text, &d.rec); {
		case err == nil:
			d.started = true
			return nil
		case errors.Is(err, skipMalformed) && !d.started && l.header == 0:
			return skipPreamble
		case !errors.Is(err, errOpenQuote):
			return err
		}
		more, err := d.lines.next()
		if errors.Is(err, io.EOF) || d.line-start >= maxRecordLines || len(text)+len(more.text) > MaxLineSize {
			return fmt.Errorf("%w: line %d: %w", ErrFormat, start, errOpenQuote)
		}
		if err != nil {
			return err
		}
		d.line, text = more.number, text+"\n"+more.text
	}
}

// request turns d.rec into a request.
func (d *textDecoder) request(req *Request) error {
	rec := &d.rec
	rec.splitRequestLine()
	if stamp := d.unwrapper.stamp; d.layout.wrappers > 0 && stamp != "" && !rec.has(fieldTime) && !rec.has(fieldDate) {
		rec.setFrom(collectorTime, fieldTime, stamp)
	}
	for _, f := range d.unread {
		rec.unset(f)
	}
	repeats, err := rec.request(req, &d.times, d.opts.Size)
	if err != nil {
		if problem, ok := errors.AsType[unsettled](err); ok {
			return fmt.Errorf("%w: line %d: %w", ErrFormat, d.line, problem)
		}
		return err
	}
	if d.repeats = repeats - 1; d.repeats > 0 {
		d.last = *req
	}
	d.account.record(rec, req)
	for f, c := range &rec.from {
		if c != nil && c != d.named[f] {
			d.named[f] = c
			d.account.took(field(f), cmp.Or(c.name, d.layout.places[f]))
		}
	}
	return nil
}
