package httpcache

import (
	"errors"
	"io"
	"net/http"

	"github.com/coopcache/coopcache/httpcache/internal/body"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/work"
)

// abort ends a response whose body cannot be finished.
func abort(w http.ResponseWriter, r *http.Request, err error) {
	origin.Break(w, r)
	work.Repanic(err)
	panic(http.ErrAbortHandler)
}

// writePrivate sends a response that is for this client alone, and returns the handler's error.
func (c *Cache) writePrivate(w http.ResponseWriter, r *http.Request, p *reply) error {
	k := p.call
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
		p.cacheStatus.AddTo(h, k.Status)
		w.WriteHeader(k.Status)
	}
	returned, cut := k.HandOver(w, c.pool.Clock, c.cfg.BodyTimeout)
	if cut == nil {
		return returned
	}
	if returned != nil && r.Context().Err() == nil {
		c.cfg.Logger.Warn("httpcache: the handler failed in the middle of its response", "path", r.URL.Path, "error", returned)
	}
	abort(w, r, cut)
	return nil
}

func writeReply(w http.ResponseWriter, r *http.Request, p *reply) {
	if p.body != nil {
		defer p.body.Close()
	}
	p.setHeader(w.Header())
	w.WriteHeader(p.status)
	trailer := p.trailer
	if p.body != nil {
		writeBody(w, r, p.body)
		trailer = p.body.Trailer
	} else if len(p.data) > 0 {
		_, _ = w.Write(p.data) // a client that has left needs no more
	}
	if len(trailer) > 0 {
		origin.SetTrailer(w, trailer.Header())
	}
}

func writeBody(w http.ResponseWriter, r *http.Request, b *body.Reader) {
	// net/http guesses a missing Content-Type from the first bytes, unless a flush comes first.
	_, unflushed := w.Header()["Content-Type"]
	b.BeforeWait = func() {
		if unflushed {
			unflushed = false
			_ = origin.Flush(w) // the next write reports a broken connection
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
			abort(w, r, err)
		}
		unflushed = true
	}
}
