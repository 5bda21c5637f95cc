// Package textfile reads text as editors and shells save it: in UTF-8, UTF-16 or
// UTF-32, with or without a byte-order mark, and with any line ends.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/coopcache/coopcache"
)

// ErrNotText means that bytes are in none of the encodings.
var ErrNotText = errors.New("not text in UTF-8, UTF-16 or UTF-32")

const byteOrderMark = "\uFEFF"

// Read returns the text of a file of at most limit bytes, as [Decode] gives it.
func Read(path string, limit int64) ([]byte, error) {
	raw, err := readRaw(path, limit)
	if err != nil {
		return nil, err
	}
	text, err := Decode(raw)
	if err != nil {
		return nil, fmt.Errorf("%q: %w; save it as UTF-8", path, err)
	}
	return text, nil
}

func readRaw(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err == nil && int64(len(raw)) > limit {
		return nil, fmt.Errorf("%w: the file %q has over %d bytes", coopcache.ErrTooLarge, path, limit)
	}
	return raw, err
}

// Decode returns text in UTF-8, with no byte-order mark, and with LF for each
// CRLF. Without a mark, UTF-16 and UTF-32 must start with an ASCII character.
func Decode(raw []byte) ([]byte, error) {
	text, ok := detect(raw).toUTF8(raw)
	if !ok || bytes.IndexByte(text, 0) >= 0 {
		return nil, ErrNotText
	}
	return bytes.ReplaceAll(bytes.TrimPrefix(text, []byte(byteOrderMark)), []byte("\r\n"), []byte("\n")), nil
}

// An encoding is the width of a code unit in bytes, and their order.
type encoding struct {
	width int
	order binary.ByteOrder
}

func detect(raw []byte) encoding {
	for _, e := range []encoding{{4, binary.LittleEndian}, {4, binary.BigEndian}, {2, binary.LittleEndian}, {2, binary.BigEndian}} {
		if len(raw) >= e.width {
			if first := e.unit(raw); first == '\uFEFF' || 0 < first && first <= unicode.MaxASCII {
				return e
			}
		}
	}
	return encoding{width: 1}
}

func (e encoding) unit(b []byte) rune {
	if e.width == 2 {
		return rune(e.order.Uint16(b))
	}
	return rune(e.order.Uint32(b))
}

func (e encoding) toUTF8(raw []byte) (text []byte, ok bool) {
	if e.width == 1 {
		return raw, utf8.Valid(raw)
	}
	for ; len(raw) >= e.width; raw = raw[e.width:] {
		r := e.unit(raw)
		if e.width == 2 && utf16.IsSurrogate(r) && len(raw) >= 4 {
			raw = raw[2:]
			if r = utf16.DecodeRune(r, e.unit(raw)); r == utf8.RuneError {
				return nil, false
			}
		}
		if !utf8.ValidRune(r) {
			return nil, false
		}
		text = utf8.AppendRune(text, r)
	}
	return text, len(raw) == 0
}
