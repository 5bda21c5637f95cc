package trace

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const (
	sniffSize     = 512
	bufferSize    = 64 << 10
	maxZstdWindow = 1 << 28 // twice what zstd --long uses
)

// otherContainers are recognised only to name them in an error.
var otherContainers = []struct {
	offset      int
	magic, name string
}{
	{0, "\xfd7zXZ\x00", "an xz archive"},
	{0, "PK\x03\x04", "a zip archive or a spreadsheet"},
	{0, "7z\xbc\xaf\x27\x1c", "a 7z archive"},
	{0, "\x04\x22\x4d\x18", "an lz4 archive"},
	{0, "\x1f\x8b\x08", "a gzip archive inside another"},
	{257, "ustar\x00", "a tar archive"},
	{257, "ustar  \x00", "a tar archive"},
}

// sniff returns the start of in without consuming it.
func sniff(in *bufio.Reader) ([]byte, error) {
	head, err := in.Peek(sniffSize)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return head, err
}

// decompress returns the plain bytes of in, and a function that frees the decoder.
func decompress(in *bufio.Reader) (plain *bufio.Reader, release func(), err error) {
	head, err := sniff(in)
	if err != nil {
		return nil, nil, err
	}
	a := &archive{}
	release = func() {}
	switch {
	case bytes.HasPrefix(head, []byte("\x1f\x8b\x08")):
		a.kind = "gzip"
		a.r, err = gzip.NewReader(in)
	case bytes.HasPrefix(head, []byte("\x28\xb5\x2f\xfd")), bytes.HasPrefix(head, []byte("\x50\x2a\x4d\x18")):
		var z *zstd.Decoder
		z, err = zstd.NewReader(in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
		a.kind, a.r, release = "zstd", z, z.Close
	case len(head) > 10 && string(head[:3]) == "BZh" && string(head[4:10]) == "1AY&SY":
		a.kind, a.r = "bzip2", bzip2.NewReader(in)
	default:
		return in, release, nil
	}
	if err != nil {
		return nil, nil, a.explain(err)
	}
	return bufio.NewReaderSize(a, bufferSize), release, nil
}

// An archive names itself in its decoder's errors.
type archive struct {
	kind string
	r    io.Reader
}

func (a *archive) Read(p []byte) (int, error) {
	n, err := a.r.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = a.explain(err)
	}
	return n, err
}

// explain does not wrap err, so that no caller mistakes it for the end of the trace.
func (a *archive) explain(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
		return fmt.Errorf("%w: the %s archive is truncated", ErrDamaged, a.kind)
	}
	return fmt.Errorf("%w: the %s archive cannot be read: %s", ErrDamaged, a.kind, err.Error())
}

func refuseContainer(head []byte) error {
	for _, c := range otherContainers {
		if len(head) > c.offset && bytes.HasPrefix(head[c.offset:], []byte(c.magic)) {
			return fmt.Errorf("%w: this is %s; unpack it or export it as text, and give that plain or in gzip, zstd or bzip2", ErrFormat, c.name)
		}
	}
	return nil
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

// splitLines is a [bufio.SplitFunc] for lines that end in LF, CRLF or CR.
func splitLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
	i := bytes.IndexAny(data, "\r\n")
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
