package httpcache

import (
	"bufio"
	"net"
	"net/http"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// forward passes a request to the handler untouched, on this goroutine.
func (x *exchange) forward(next Origin) error {
	x.q.next.Visit.Wait()
	r := x.q.r
	w := &forwardWriter{ResponseWriter: x.q.w, c: x.c, r: r, changes: x.q.changes(), status: x.reply.cacheStatus}
	returned := false
	defer func() {
		if !returned && w.begun {
			origin.Break(w.ResponseWriter, r)
		}
	}()
	err := next.Serve(w, r)
	returned = true
	if err == nil && !w.begun && !w.hijacked {
		w.annotate(http.StatusOK) // which the server sends, unless the framework has more to say
	}
	return err
}

// A forwardWriter watches the header of a response that passes through
// untouched, to add Cache-Status and to invalidate before the client can act.
type forwardWriter struct {
	http.ResponseWriter
	c       *Cache
	r       *http.Request
	changes *change
	status  rfc.CacheStatus

	begun, hijacked bool
	annotated       bool
	before          []string // Cache-Status without this cache's member
}

func (w *forwardWriter) annotate(status int) {
	h := w.Header()
	if w.annotated {
		h[field.CacheStatus] = w.before
	} else {
		w.annotated, w.before = true, h[field.CacheStatus]
		w.c.invalidate(w.r.Context(), w.changes, status, h)
	}
	w.status.AddTo(h, status)
}

func (w *forwardWriter) WriteHeader(status int) {
	switch {
	case w.begun || w.hijacked:
	case status >= http.StatusOK || status == http.StatusSwitchingProtocols:
		w.begun = true
		w.annotate(status)
	case !origin.TakesInterim(w.r):
		return
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *forwardWriter) Write(b []byte) (int, error) {
	if !w.begun && !w.hijacked {
		w.WriteHeader(http.StatusOK)
	}
	return w.ResponseWriter.Write(b)
}

func (w *forwardWriter) Flush() { _ = w.FlushError() }

func (w *forwardWriter) FlushError() error {
	if !w.begun && !w.hijacked {
		w.WriteHeader(http.StatusOK)
	}
	return origin.Flush(w.ResponseWriter)
}

func (w *forwardWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, rw, err := http.NewResponseController(w.ResponseWriter).Hijack()
	if err == nil {
		w.begun, w.hijacked = false, true
	}
	return conn, rw, err
}

func (w *forwardWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *forwardWriter) CloseNotify() <-chan bool { return origin.CloseNotify(w.r.Context()) }
