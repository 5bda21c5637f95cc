package httpcache

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"

	"github.com/coopcache/coopcache/httpcache/internal/body"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/work"
)

// Handler returns middleware that answers from the cache, and asks next for the rest.
//
// For a GET, next may run on another goroutine, with a copy of the request and
// an empty header. It may go on after the request has ended, to finish a shared
// response or to revalidate one, so its context has the request's values but no
// deadline. Put the cache outside any router that recycles those values.
//
// Panics of next reach the server as usual. When a body cannot be finished the
// handler panics with [http.ErrAbortHandler], so that the client does not take
// it for whole. Next must do the same, or its half of a body is stored.
func (c *Cache) Handler(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		x := exchange{c: c, q: request{r: r, next: origin.Origin{Pool: c.pool, Handler: next}, rules: &c.handlerRules, w: w}}
		q, p := &x.q, &x.reply
		defer q.release()
		switch x.run(); {
		case x.err != nil:
			q.release()
			writeError(w, x.err)
		case p.forward:
			fw := &forwardWriter{ResponseWriter: w, c: c, r: r, target: q.target(), status: p.cacheStatus}
			next.ServeHTTP(fw, r)
			if !fw.done {
				fw.WriteHeader(http.StatusOK)
			}
		case p.call != nil:
			writePrivate(w, p.call, p.cacheStatus)
		default:
			writeReply(w, p)
		}
	})
}

// writeError ends a request that has no response: its context ended, or the origin panicked.
func writeError(w http.ResponseWriter, err error) {
	work.Repanic(err)
	status := http.StatusBadGateway
	if errors.Is(err, context.DeadlineExceeded) {
		status = http.StatusGatewayTimeout
	}
	w.WriteHeader(status)
}

func abort(err error) {
	work.Repanic(err)
	panic(http.ErrAbortHandler)
}

func writePrivate(w http.ResponseWriter, k *origin.Call, status rfc.CacheStatus) {
	defer k.Close()
	if !k.Hijacked() {
		h := w.Header()
		compressing := field.Encoded(h) // which the handler could not see
		for name, values := range k.Header {
			field.Merge(h, name, values)
		}
		if compressing {
			delete(h, "Content-Length")
		}
		status.AddTo(h, k.Status)
		w.WriteHeader(k.Status)
	}
	if err := k.HandOver(w); err != nil {
		abort(err)
	}
}

func writeReply(w http.ResponseWriter, p *reply) {
	if p.body != nil {
		defer p.body.Close()
	}
	p.setHeader(w.Header())
	w.WriteHeader(p.status)
	trailer := p.trailer
	if p.body != nil {
		writeBody(w, p.body)
		trailer = p.body.Trailer
	} else if len(p.data) > 0 {
		_, _ = w.Write(p.data) // a client that has left needs no more
	}
	if len(trailer) > 0 {
		origin.SetTrailer(w, trailer.Header())
	}
}

func writeBody(w http.ResponseWriter, b *body.Reader) {
	// net/http guesses a missing Content-Type from the first bytes, unless a flush comes first.
	_, unflushed := w.Header()["Content-Type"]
	b.BeforeWait = func() {
		if unflushed {
			unflushed = false
			_ = http.NewResponseController(w).Flush() // the next write reports a broken connection
		}
	}
	for {
		data, err := b.Next()
		if errors.Is(err, io.EOF) {
			return
		}
		if err == nil {
			_, err = w.Write(data)
		}
		if err != nil {
			b.BeforeWait()
			abort(err)
		}
		unflushed = true
	}
}

// A forwardWriter watches the header of a response that passes through
// untouched, to add Cache-Status and to invalidate before the client can act.
type forwardWriter struct {
	http.ResponseWriter
	c      *Cache
	r      *http.Request
	target url.URL // as it was before the handler could change it
	status rfc.CacheStatus
	done   bool
}

func (w *forwardWriter) WriteHeader(status int) {
	if !w.done && (status >= http.StatusOK || status == http.StatusSwitchingProtocols) {
		w.done = true
		w.c.invalidate(w.r, w.target, status, w.Header())
		w.status.AddTo(w.Header(), status)
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *forwardWriter) Write(b []byte) (int, error) {
	if !w.done {
		w.WriteHeader(http.StatusOK)
	}
	return w.ResponseWriter.Write(b)
}

func (w *forwardWriter) Flush() { _ = w.FlushError() }

func (w *forwardWriter) FlushError() error {
	if !w.done {
		w.WriteHeader(http.StatusOK)
	}
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *forwardWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, rw, err := http.NewResponseController(w.ResponseWriter).Hijack()
	w.done = w.done || err == nil
	return conn, rw, err
}

func (w *forwardWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
