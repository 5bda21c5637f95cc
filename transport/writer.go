package transport

import (
	"net"
	"sync"
	"time"
)

const (
	// writeSize is about the most that goes to the socket at once.
	writeSize = 256 << 10

	// writeTimeout is how long a peer may take to accept one write.
	writeTimeout = 30 * time.Second

	// Parts below these sizes are copied together. In plain text that is cheaper
	// than an entry in writev's vector; under TLS it fills a record.
	plainCopySize = 1 << 10
	tlsCopySize   = 16 << 10
)

// A batch gathers frames for one write. Batches are pooled, so that an idle
// connection has no write buffer.
type batch struct {
	wire    *wireConn
	err     error
	size    int
	parts   net.Buffers
	writing net.Buffers // WriteTo consumes its receiver
	copied  []byte      // the small parts
	listed  int         // how much of copied is in parts
	records []byte      // the batch once encrypted
}

var batches = sync.Pool{New: func() any { return &batch{copied: make([]byte, 0, busyBufferSize)} }}

// write sends frames, in order. Only one goroutine calls it at a time.
func (w *wireConn) write(frames ...frame) error {
	b := batches.Get().(*batch)
	b.wire = w
	var header [headerSize]byte
	for i := range frames {
		b.copyIn(frames[i].appendHeader(header[:0]))
		b.add(frames[i].Head)
		b.add(frames[i].Body)
	}
	b.flush()
	err := b.err
	b.wire, b.err = nil, nil
	batches.Put(b)
	return err
}

func (b *batch) add(p []byte) {
	if len(p) < plainCopySize || b.wire.cork != nil && len(p) < tlsCopySize {
		b.copyIn(p)
		return
	}
	for len(p) > 0 {
		if b.size >= writeSize {
			b.flush()
		}
		n := min(len(p), writeSize)
		b.listCopied()
		b.parts = append(b.parts, p[:n])
		b.size += n
		p = p[n:]
	}
}

func (b *batch) copyIn(p []byte) {
	if len(b.copied)+len(p) > cap(b.copied) {
		b.flush()
	}
	b.copied = append(b.copied, p...)
	b.size += len(p)
}

func (b *batch) listCopied() {
	if b.listed < len(b.copied) {
		b.parts = append(b.parts, b.copied[b.listed:])
		b.listed = len(b.copied)
	}
}

func (b *batch) flush() {
	b.listCopied()
	if b.err == nil {
		b.err = b.send()
	}
	clear(b.parts)
	b.parts, b.copied, b.listed, b.size = b.parts[:0], b.copied[:0], 0, 0
}

func (b *batch) send() error {
	w := b.wire
	if err := w.socket.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
		return err
	}
	b.writing = b.parts
	if w.cork != nil {
		w.cork.hold(&b.records)
	}
	n, err := b.writing.WriteTo(w.stream)
	if w.cork != nil {
		if flushErr := w.cork.release(); err == nil {
			err = flushErr
		}
	}
	w.stats.writes.Add(1)
	w.stats.sentBytes.Add(n)
	if n >= writeSize {
		w.progress.Add(1)
	}
	return err
}

// A corkedConn lies under TLS, which would otherwise make a system call for each 16 KiB record.
type corkedConn struct {
	net.Conn

	mu   sync.Mutex // TLS also writes from Read: alerts and key updates
	held *[]byte
}

func (c *corkedConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held != nil {
		*c.held = append(*c.held, p...)
		return len(p), nil
	}
	// The deadline of the last batch may be long past.
	if err := c.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}

// hold gathers writes in buf until release.
func (c *corkedConn) hold(buf *[]byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	*buf = (*buf)[:0]
	c.held = buf
}

func (c *corkedConn) release() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, err := c.Conn.Write(*c.held)
	c.held = nil
	return err
}
