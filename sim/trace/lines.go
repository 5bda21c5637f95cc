package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/coopcache/coopcache"
)

// How much of a log's start is read to judge its format.
const (
	sampleLines = 1000
	sampleBytes = 4 << 20
)

// maxHole is the most zeros that are passed over in a log. One that is truncated
// under its writer starts with as many as it had bytes.
const maxHole int64 = 4 << 30

// A longLine is the number of a line that is over the limit.
type longLine int64

func (l longLine) Error() string {
	return fmt.Sprintf("%v: line %d is over the limit of %d bytes", coopcache.ErrTooLarge, int64(l), MaxLineSize)
}

func (longLine) Unwrap() error { return coopcache.ErrTooLarge }

// A line is one of a log's lines, or one record of a JSON document.
type line struct {
	text   string
	number int64
}

// A lineReader gives the lines of a text, and can show the coming ones first.
type lineReader struct {
	text    *bufio.Reader
	scanner *bufio.Scanner
	json    *jsonSplitter // if the text is a JSON document
	number  int64
	zeros   int64 // passed over
	ahead   []line
	err     error // comes after the lines ahead
}

// newLineReader reads the text in plain, which starts with head.
func newLineReader(plain *bufio.Reader, head []byte) *lineReader {
	var text io.Reader = &gzipAndText{in: plain}
	if enc := wideEncoding(head); enc != nil {
		text = enc.NewDecoder().Reader(plain)
	}
	return &lineReader{text: bufio.NewReaderSize(text, documentHead)}
}

func (l *lineReader) start() {
	// The scanner takes the lines before a failure, and then the failure.
	head, err := peek(l.text, documentHead)
	var in io.Reader = l.text
	if err != nil {
		in = io.MultiReader(bytes.NewReader(head), failing{err})
	}
	l.scanner = bufio.NewScanner(in)
	l.scanner.Buffer(make([]byte, bufferSize), MaxLineSize+len("\r\n"))
	l.scanner.Split(l.splitAfterHole)
	if l.json = newJSONSplitter(head); l.json != nil {
		l.scanner.Split(l.json.split)
	}
}

type failing struct{ err error }

func (f failing) Read([]byte) (int, error) { return 0, f.err }

func (l *lineReader) next() (line, error) {
	if len(l.ahead) == 0 {
		return l.scan()
	}
	first := l.ahead[0]
	l.ahead = l.ahead[1:]
	return first, nil
}

// unread makes a line the next one again.
func (l *lineReader) unread(first line) { l.ahead = append([]line{first}, l.ahead...) }

// sample returns the coming lines without consuming them, and the error that follows them, if it has been met.
func (l *lineReader) sample() ([]line, error) {
	for size := 0; len(l.ahead) < sampleLines && size < sampleBytes; {
		next, err := l.scan()
		if err != nil {
			return l.ahead, err
		}
		l.ahead, size = append(l.ahead, next), size+len(next.text)
	}
	return l.ahead, nil
}

func (l *lineReader) scan() (line, error) {
	if l.scanner == nil {
		l.start()
	}
	if l.err == nil && l.scanner.Scan() {
		if l.number++; l.json != nil {
			l.number = l.json.recordLine
		}
		text := l.scanner.Text()
		// Joined files have a byte-order mark at each seam.
		if text != "" && (text[0] < ' ' || text[0] > '~') {
			text = strings.TrimLeft(text, "\ufeff\x00\x1a")
		}
		return line{text, l.number}, nil
	}
	switch err := l.scanner.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		l.err = longLine(l.number + 1)
	case err != nil:
		l.err = err
	default:
		l.err = io.EOF
	}
	return line{}, l.err
}

// wideEncoding returns the encoding of text that starts with head, or nil if its
// bytes can be read as they are. Keys are bytes, so a legacy code page needs no decoding.
func wideEncoding(head []byte) encoding.Encoding {
	switch {
	case bytes.HasPrefix(head, []byte("\xff\xfe\x00\x00")), bytes.HasPrefix(head, []byte("\x00\x00\xfe\xff")):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case bytes.HasPrefix(head, []byte("\xff\xfe")), bytes.HasPrefix(head, []byte("\xfe\xff")):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	}
	// With no byte-order mark, UTF-16 shows as a zero in every other byte.
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch many, few := len(head)/4, len(head)/32; {
	case zeros[1] > many && zeros[0] <= few:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case zeros[0] > many && zeros[1] <= few:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// splitAfterHole is splitLines for a line that may start with zeros, which do not count towards its length.
func (l *lineReader) splitAfterHole(data []byte, atEOF bool) (advance int, line []byte, err error) {
	hole := 0
	if len(data) > 0 && data[0] == 0 && l.zeros < maxHole {
		hole = len(data) - len(bytes.TrimLeft(data, "\x00"))
		l.zeros += int64(hole)
	}
	advance, line, err = splitLines(data[hole:], atEOF)
	return hole + advance, line, err
}

// splitLines is a [bufio.SplitFunc] for lines that end in LF, CRLF or CR.
func splitLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
	i, before := bytes.IndexByte(data, '\n'), data
	if i >= 0 {
		before = data[:i]
	}
	if cr := bytes.IndexByte(before, '\r'); cr >= 0 {
		i = cr
	}
	switch {
	case i > MaxLineSize, i < 0 && len(data) > MaxLineSize:
		return 0, nil, bufio.ErrTooLong
	case i < 0 && atEOF && len(data) > 0:
		return len(data), data, nil
	case i < 0, data[i] == '\r' && i+1 == len(data) && !atEOF:
		return 0, nil, nil
	case bytes.HasPrefix(data[i:], []byte("\r\n")):
		return i + 2, data[:i], nil
	}
	return i + 1, data[:i], nil
}
