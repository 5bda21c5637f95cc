package server

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"sync"
	"time"
)

// A body is a request's body that gives each read its own deadline.
type body struct {
	io.ReadCloser
	conn    *conn
	control *http.ResponseController

	// Once the body has ended, net/http reads on to see whether the client leaves,
	// and a deadline would cancel the request. Once the handler has returned, the
	// connection belongs to the next request.
	mu       sync.Mutex
	finished bool
}

func newBody(c *conn, w http.ResponseWriter, raw io.ReadCloser) *body {
	b := &body{ReadCloser: raw, conn: c, control: http.NewResponseController(w)}
	b.extend() // for net/http, which reads what the handler does not
	return b
}

func (b *body) Read(p []byte) (int, error) {
	b.extend()
	n, err := b.ReadCloser.Read(p)
	if err != nil && b.finish() && errors.Is(err, os.ErrDeadlineExceeded) {
		b.conn.server.stalled.Add(1)
	}
	return n, err
}

func (b *body) extend() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.finished {
		_ = b.control.SetReadDeadline(time.Now().Add(b.conn.server.cfg.StallTimeout)) // the read reports a closed connection
	}
}

func (b *body) ended() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.finished
}

// abandon bounds net/http's reading of what the handler has left. A deadline cannot:
// net/http clears it to interrupt a reader that outlives the handler, as a Transport's may.
func (b *body) abandon() {
	if b.finish() {
		timer := time.AfterFunc(b.conn.server.cfg.StallTimeout, func() { b.conn.Close() })
		context.AfterFunc(b.conn.ctx, func() { timer.Stop() })
	}
}

func (b *body) finish() (first bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	first, b.finished = !b.finished, true
	return first
}
