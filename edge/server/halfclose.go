package server

import (
	"context"
	"io"
	"os"
	"sync/atomic"
	"time"
)

// Some clients, such as netcat and simple health checks, close their sending half
// after the request and then wait for the answer. On the wire that looks the same as
// a client that has left, and net/http cancels the request for both. They differ in
// time: the first kind closes at once.
const halfCloseWindow = time.Second

// A halfClose hides an early end of input from net/http while a handler runs.
type halfClose struct {
	answering   atomic.Bool // the handler has begun its response
	interrupted atomic.Bool // net/http wants its read to return
	wake        atomic.Pointer[context.CancelFunc]
}

// watchForLeaving is the read of one byte by which net/http learns that a client has left.
func (c *conn) watchForLeaving(p []byte) (int, error) {
	began := time.Now()
	n, err := c.Conn.Read(p)
	switch {
	case err != io.EOF: //nolint:errorlint // Read returns it unwrapped
		return n, err
	case time.Since(began) < halfCloseWindow:
		return 0, c.withholdEOF()
	case !c.half.answering.Load():
		c.Close() // or the cancelled request would get a 502 that is not the origin's fault
	}
	return 0, io.EOF
}

// withholdEOF waits for the handler. If the client has left after all, a write
// soon fails; or none is made, and the wait ends after StallTimeout.
func (c *conn) withholdEOF() error {
	ctx, wake := context.WithCancel(c.ctx)
	defer wake()
	c.half.wake.Store(&wake)
	for c.moved.Store(false); !c.half.interrupted.Load(); {
		select {
		case <-ctx.Done():
			return os.ErrDeadlineExceeded
		case <-time.After(c.server.cfg.StallTimeout):
			if !c.moved.Swap(false) {
				c.Close()
				return io.EOF
			}
		}
	}
	return os.ErrDeadlineExceeded
}

// SetReadDeadline also ends withholdEOF. net/http interrupts a read with a deadline in 1970.
func (c *conn) SetReadDeadline(t time.Time) error {
	interrupt := !t.IsZero() && t.Unix() <= 1
	c.half.interrupted.Store(interrupt)
	if wake := c.half.wake.Load(); interrupt && wake != nil {
		(*wake)()
	}
	return c.Conn.SetReadDeadline(t)
}
