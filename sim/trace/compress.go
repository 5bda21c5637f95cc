package trace

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
)

const (
	sniffSize     = 512
	bufferSize    = 64 << 10
	maxZstdWindow = 1 << 28 // twice what zstd --long uses
	gzipMagic     = "\x1f\x8b\x08"
)

// peek returns up to n bytes from the start of in, without consuming them.
func peek(in *bufio.Reader, n int) ([]byte, error) {
	head, err := in.Peek(n)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return head, err
}

func hasMagic(head []byte, offset int, magic string) bool {
	return len(head) >= offset && bytes.HasPrefix(head[offset:], []byte(magic))
}

// decompressor returns the plain bytes of in, which starts with head, or nil if in is not compressed.
func decompressor(in *bufio.Reader, head []byte) (_ *packed, err error) {
	p := &packed{}
	switch {
	case hasMagic(head, 0, gzipMagic):
		p.r = &gzipAndText{in: in} // which explains its own errors
	case hasMagic(head, 0, "\x28\xb5\x2f\xfd"), hasMagic(head, 0, "\x50\x2a\x4d\x18"):
		p.kind = "zstd"
		p.zstd, err = zstd.NewReader(in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
		p.r = p.zstd
	case hasMagic(head, 0, "BZh") && hasMagic(head, 4, "1AY&SY"):
		p.kind, p.r = "bzip2", bzip2.NewReader(in)
	case hasMagic(head, 0, "\xfd7zXZ\x00"):
		p.kind = "xz"
		p.r, err = newXZReader(in)
	default:
		return nil, nil
	}
	if err != nil {
		return nil, damaged(p.kind, err)
	}
	return p, nil
}

// A packed reader names its kind of archive in its decoder's errors.
type packed struct {
	kind string
	r    io.Reader
	zstd *zstd.Decoder
}

func (p *packed) Read(b []byte) (int, error) {
	n, err := p.r.Read(b)
	if err != nil && !errors.Is(err, io.EOF) {
		err = damaged(p.kind, err)
	}
	return n, err
}

func (p *packed) Close() error {
	if p.zstd != nil {
		p.zstd.Close()
	}
	return nil
}

// damaged does not wrap err, so that no caller mistakes it for the end of the trace.
func damaged(kind string, err error) error {
	switch {
	case errors.Is(err, ErrDamaged):
		return err
	case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, io.EOF):
		return fmt.Errorf("%w: the %s archive is truncated", ErrDamaged, kind)
	}
	return fmt.Errorf("%w: the %s archive cannot be read: %s", ErrDamaged, kind, err.Error())
}

// An xzReader checks that the input ends with a stream's footer. The decoder
// alone takes an input that is cut between two blocks for a whole one.
type xzReader struct {
	*xz.Reader
	raw *lastBytes
}

func newXZReader(in io.Reader) (io.Reader, error) {
	raw := &lastBytes{Reader: in}
	r, err := xz.NewReader(bufio.NewReaderSize(raw, bufferSize))
	return xzReader{r, raw}, err
}

func (x xzReader) Read(p []byte) (int, error) {
	n, err := x.Reader.Read(p)
	if errors.Is(err, io.EOF) && string(x.raw.last[:]) != "YZ" {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

// lastBytes remembers the last two bytes read, and apart from them the zeros at the end.
type lastBytes struct {
	io.Reader
	last  [2]byte
	zeros int64
}

func (l *lastBytes) Read(p []byte) (int, error) {
	n, err := l.Reader.Read(p)
	tail := bytes.TrimRight(p[:n], "\x00")
	if len(tail) > 0 {
		l.zeros = 0
	}
	l.zeros += int64(n - len(tail))
	for _, b := range tail[max(len(tail)-2, 0):] {
		l.last = [2]byte{l.last[1], b}
	}
	return n, err
}

// gzipAndText reads gzip members and plain text in any order, which is what
// `cat access.log*` makes of a folder of rotated logs.
type gzipAndText struct {
	in       *bufio.Reader
	gzip     gzip.Reader
	inMember bool
}

func (g *gzipAndText) Read(p []byte) (int, error) {
	for {
		if g.inMember {
			if n, err := g.readMember(p); n > 0 || err != nil || len(p) == 0 {
				return n, err
			}
			continue
		}
		head, err := g.in.Peek(len(gzipMagic))
		if len(head) == 0 || err != nil && !errors.Is(err, io.EOF) {
			return 0, err
		}
		if string(head) != gzipMagic {
			return g.readText(p)
		}
		if err := g.gzip.Reset(g.in); err != nil {
			return 0, damaged("gzip", err)
		}
		g.gzip.Multistream(false)
		g.inMember = true
	}
}

func (g *gzipAndText) readMember(p []byte) (int, error) {
	n, err := g.gzip.Read(p)
	if errors.Is(err, io.EOF) {
		g.inMember = false
		err = g.checkSeam()
	}
	if err != nil {
		return n, damaged("gzip", err)
	}
	return n, nil
}

// checkSeam keeps a member with a corrupt header from passing for text.
func (g *gzipAndText) checkSeam() error {
	head, err := peek(g.in, sniffSize)
	if i := bytes.Index(head, []byte(gzipMagic)); i == 0 || i > 0 && head[i-1] == '\n' {
		head = head[:i]
	}
	if err == nil && slices.ContainsFunc(head, isBinary) {
		return gzip.ErrHeader
	}
	return err
}

// readText stops before anything that may start a member.
func (g *gzipAndText) readText(p []byte) (int, error) {
	text, _ := g.in.Peek(g.in.Buffered()) // what is buffered cannot fail
	text = text[:min(len(text), max(len(p), 1))]
	if i := bytes.IndexByte(text[1:], gzipMagic[0]); i >= 0 {
		text = text[:i+1]
	}
	return g.in.Discard(copy(p, text))
}

// isBinary reports whether b is a control character that no log's text holds.
func isBinary(b byte) bool {
	return b < ' ' && bytes.IndexByte([]byte("\t\n\v\f\r\x1a\x1b"), b) < 0
}
