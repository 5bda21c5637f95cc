package httpcache

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"strconv"
	"strings"

	"github.com/coopcache/coopcache/httpcache/internal/body"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/work"
)

// Transport returns a RoundTripper that answers from the cache, and asks next
// for the rest. A nil next is [http.DefaultTransport]. It is a shared cache, so
// it stores no response that is private to one user. It cannot see credentials
// that next adds, so add them outside it.
func (c *Cache) Transport(next http.RoundTripper) http.RoundTripper {
	if next == nil {
		next = http.DefaultTransport
	}
	return &transport{c: c, next: next}
}

type transport struct {
	c    *Cache
	next http.RoundTripper
}

func (t *transport) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.URL == nil || r.Header == nil {
		return t.next.RoundTrip(r) // for its error
	}
	x := exchange{c: t.c, q: request{r: tidy(r), next: origin.Origin{Pool: t.c.pool, Transport: t.next}, rules: &t.c.transportRules}}
	q, p := &x.q, &x.reply
	if x.run(); x.err != nil {
		work.Repanic(x.err)
		return nil, x.err
	}
	var resp *http.Response
	switch {
	case p.forward:
		var err error
		if resp, err = t.next.RoundTrip(q.r); err != nil {
			return nil, err
		}
		t.c.invalidate(r.Context(), q.changes(), resp.StatusCode, resp.Header)
	case p.call != nil:
		resp = p.call.Resp
		resp.Request, resp.Body = r, p.call.Body(t.c.pool.Clock, t.c.cfg.BodyTimeout)
	default:
		return p.response(r), nil
	}
	if resp.Header == nil {
		resp.Header = http.Header{}
	}
	p.cacheStatus.AddTo(resp.Header, resp.StatusCode)
	return resp, nil
}

// CloseIdleConnections lets [http.Client.CloseIdleConnections] reach the wrapped transport.
func (t *transport) CloseIdleConnections() {
	if next, ok := t.next.(interface{ CloseIdleConnections() }); ok {
		next.CloseIdleConnections()
	}
}

func (p *reply) response(r *http.Request) *http.Response {
	resp := &http.Response{
		Status:     strings.TrimSpace(strconv.Itoa(p.status) + " " + http.StatusText(p.status)),
		StatusCode: p.status,
		Proto:      "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header:        http.Header{},
		Body:          http.NoBody,
		ContentLength: p.contentLength(),
		Request:       r,
	}
	p.setHeader(resp.Header)
	for name := range field.Members(resp.Header["Trailer"]) {
		addTrailer(resp, http.Header{http.CanonicalHeaderKey(name): nil})
	}
	delete(resp.Header, "Trailer")
	if len(p.trailer) > 0 {
		addTrailer(resp, p.trailer.Header())
	}
	switch {
	case p.body != nil:
		b := &bodyReader{body: p.body, resp: resp, turn: make(chan struct{}, 1)}
		b.ctx, b.cancel = p.body.Cancellable()
		// A caller that cancels need not close, and must not leave the fill waiting for it.
		context.AfterFunc(b.ctx, b.release)
		resp.Body = b
	case len(p.data) > 0:
		resp.Body = io.NopCloser(bytes.NewReader(p.data))
	case r.Method != http.MethodHead && len(p.trailer) == 0:
		resp.ContentLength = 0
	}
	return resp
}

func addTrailer(resp *http.Response, fields http.Header) {
	if resp.Trailer == nil {
		resp.Trailer = http.Header{}
	}
	maps.Copy(resp.Trailer, fields)
}

// A bodyReader is a body as an [io.ReadCloser]. As with net/http's, Close may interrupt a Read.
type bodyReader struct {
	body   *body.Reader
	resp   *http.Response
	ctx    context.Context
	cancel context.CancelFunc

	turn chan struct{} // full while a Read or a release runs
	data []byte
	err  error
}

func (b *bodyReader) Read(p []byte) (int, error) {
	b.turn <- struct{}{}
	defer func() { <-b.turn }()
	if len(b.data) == 0 && b.err == nil {
		b.data, b.err = b.body.Next()
		if errors.Is(b.err, io.EOF) && len(b.body.Trailer) > 0 {
			addTrailer(b.resp, b.body.Trailer.Header())
		}
		if b.err != nil {
			b.body.Close()
			b.cancel()
			work.Repanic(b.err)
		}
	}
	n := copy(p, b.data)
	b.data = b.data[n:]
	return n, b.err
}

func (b *bodyReader) Close() error {
	b.cancel()
	b.release()
	return nil
}

func (b *bodyReader) release() {
	b.turn <- struct{}{}
	defer func() { <-b.turn }()
	if b.err == nil {
		b.data, b.err = nil, context.Cause(b.ctx)
		b.body.Close()
	}
}
