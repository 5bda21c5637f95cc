package transport

import (
	"errors"
	"fmt"
	"io"
	"sync"
)

const (
	idleBufferSize = 2 << 10
	busyBufferSize = 64 << 10
)

var busyBuffers = sync.Pool{New: func() any { return new([busyBufferSize]byte) }}

// A frameReader decodes a stream. It waits for a frame with a small buffer of
// its own, and borrows a large one only while more is known to be coming, which
// is why it is not a bufio.Reader.
type frameReader struct {
	src    io.Reader
	unread []byte
	filled bool // the last read took all the room that it had
	busy   *[busyBufferSize]byte
	idle   [idleBufferSize]byte
}

// header returns io.EOF if the stream ends between frames.
func (r *frameReader) header() (header, error) {
	if len(r.unread) == 0 {
		if err := r.fill(false); err != nil {
			return header{}, err
		}
	}
	// Another version's header may be shorter, so this cannot wait for the rest.
	if err := checkVersion(r.unread[0]); err != nil {
		return header{}, err
	}
	for len(r.unread) < headerSize {
		if err := r.fill(true); err != nil {
			return header{}, truncated(err, "header", len(r.unread), headerSize)
		}
	}
	return parseHeader(r.take(headerSize))
}

// payload reads the rest of h's frame into memory that the caller may keep.
func (r *frameReader) payload(h header) (f frame, err error) {
	f = h.frame
	if f.Head, err = r.part("head", h.headSize); err != nil {
		return frame{}, err
	}
	if f.Body, err = r.part("body", h.bodySize); err != nil {
		return frame{}, err
	}
	return f, nil
}

func (r *frameReader) frame() (frame, error) {
	h, err := r.header()
	if err != nil {
		return frame{}, err
	}
	return r.payload(h)
}

func (r *frameReader) part(name string, size int) ([]byte, error) {
	if size == 0 {
		return nil, nil
	}
	buffered := r.take(size)
	b := make([]byte, size)
	copy(b, buffered) // right after make, so that the compiler clears only the rest
	for got := len(buffered); got < size; {
		if size-got >= busyBufferSize/4 {
			n, err := io.ReadFull(r.src, b[got:])
			r.filled = false
			if err != nil {
				return nil, truncated(err, name, got+n, size)
			}
			break
		}
		if err := r.fill(true); err != nil {
			return nil, truncated(err, name, got, size)
		}
		got += copy(b[got:], r.take(size-got))
	}
	return b, nil
}

// take consumes up to n buffered bytes.
func (r *frameReader) take(n int) []byte {
	b := r.unread[:min(n, len(r.unread))]
	r.unread = r.unread[len(b):]
	return b
}

// fill adds at least one byte to unread, which holds less than a header.
func (r *frameReader) fill(midFrame bool) error {
	buf := r.idle[:]
	switch {
	case midFrame || r.filled:
		if r.busy == nil {
			r.busy = busyBuffers.Get().(*[busyBufferSize]byte)
		}
		buf = r.busy[:]
	case r.busy != nil:
		busyBuffers.Put(r.busy)
		r.busy = nil
	}
	kept := copy(buf, r.unread)
	r.unread = buf[:kept]
	n, err := io.ReadAtLeast(r.src, buf[kept:], 1)
	r.unread, r.filled = buf[:kept+n], kept+n == len(buf)
	return err
}

func truncated(err error, part string, got, want int) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w: truncated after %d of the %d bytes of its %s", errBadFrame, got, want, part)
	}
	return err
}
