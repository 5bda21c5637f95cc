package server

import (
	"net"
	"sync"
)

// net/http sends the header with the start of the body as soon as they fill its
// buffer, and the rest in a second write. That costs a system call and a packet,
// which are most of what a hit costs; so the two are gathered into one.
const (
	bufferBytes    = 4 << 10 // net/http's
	minGatherBytes = 3 << 10 // a smaller body leaves room there for its header
)

var heldBuffers = sync.Pool{New: func() any { return new([bufferBytes]byte) }}

// writeGathered sends the header and p in one system call.
func (w *response) writeGathered(p []byte) (int, error) {
	buffer := heldBuffers.Get().(*[bufferBytes]byte)
	defer heldBuffers.Put(buffer)
	c := w.conn
	c.held = buffer[:0]
	n, err := w.ResponseWriter.Write(p)
	if err == nil {
		err = w.FlushError()
	}
	held := c.held
	if c.held = nil; err == nil && len(held) > 0 {
		_, err = c.Write(held)
	}
	return n, err
}

// gather holds the first write back if it fits, and sends it with the second.
func (c *conn) gather(p []byte) (int, error) {
	held := c.held
	if len(held) == 0 && len(p) <= cap(held) {
		c.held = append(held, p...)
		return len(p), nil
	}
	c.held = nil
	rest := net.Buffers{held, p}
	n, _ := rest.WriteTo(c.Conn) // Write meets a lasting error again, and knows what to do about a deadline
	c.note(int(n))
	for _, part := range rest {
		if _, err := c.Write(part); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}
