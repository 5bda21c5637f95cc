package server

import (
	"io"
	"net/http"
	"sync"
	"time"
)

// streamPiece is how much of a response an HTTP/2 client must take within StallTimeout.
const streamPiece = 64 << 10

// A stream is the response to an HTTP/2 request. Its client can stall it by flow
// control while the connection goes on moving, so it has timers of its own.
type stream struct {
	response
	writing *time.Timer

	// net/http panics at any use of a ResponseWriter whose handler has returned.
	mu    sync.Mutex
	ended bool
}

func (s *Server) handleStream(c *conn, raw http.ResponseWriter, r *http.Request) {
	w := &stream{response: response{ResponseWriter: raw, conn: c}}
	defer w.end()
	if r.ContentLength == 0 {
		r.Body = http.NoBody
	} else {
		r.Body = &streamBody{ReadCloser: r.Body, stream: w}
	}
	s.handler.ServeHTTP(w, r)
	w.settle()
}

// arm starts a timer, made at its first use, that ends a wait by setting a deadline in the past.
func (w *stream) arm(timer **time.Timer, setDeadline func(*http.ResponseController, time.Time) error) *time.Timer {
	if *timer != nil {
		(*timer).Reset(w.conn.server.cfg.StallTimeout)
		return *timer
	}
	*timer = time.AfterFunc(w.conn.server.cfg.StallTimeout, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if !w.ended {
			w.conn.server.stalled.Add(1)
			_ = setDeadline(http.NewResponseController(w.ResponseWriter), time.Unix(1, 0)) // HTTP/2 always can
		}
	})
	return *timer
}

func (w *stream) Write(p []byte) (int, error) {
	for written := 0; ; {
		timer := w.arm(&w.writing, (*http.ResponseController).SetWriteDeadline)
		n, err := w.response.Write(p[written:min(written+streamPiece, len(p))])
		timer.Stop()
		if written += n; err != nil || written == len(p) {
			return written, err
		}
	}
}

func (w *stream) FlushError() error {
	defer w.arm(&w.writing, (*http.ResponseController).SetWriteDeadline).Stop()
	return w.response.FlushError()
}

// end bounds the sending of what net/http still holds.
func (w *stream) end() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.ended = true
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(w.conn.server.cfg.StallTimeout))
}

type streamBody struct {
	io.ReadCloser
	stream  *stream
	reading *time.Timer
}

func (b *streamBody) Read(p []byte) (int, error) {
	defer b.stream.arm(&b.reading, (*http.ResponseController).SetReadDeadline).Stop()
	return b.ReadCloser.Read(p)
}
