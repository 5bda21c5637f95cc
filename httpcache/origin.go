package httpcache

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// An origin is what the cache wraps: a handler or a RoundTripper.
type origin struct {
	handler   http.Handler
	transport http.RoundTripper
}

// A call is a request to the origin whose header has come.
type call struct {
	rfc.Head
	scope
	resp    *http.Response
	capture *capture // nil for a RoundTripper
}

// send asks the origin for out, a copy of q's request that it may change. The
// call ends with out's context until it is unlinked.
func (c *Cache) send(q *request, out *http.Request, cl *client) (*call, error) {
	// The origin must answer for the host in the key. A ServeMux, for one, takes
	// another spelling for another site.
	u := q.target()
	if host := rfc.NormalHost(u.Scheme, u.Host); host != u.Host {
		out.Host = host
	}
	out.Cancel = nil //nolint:staticcheck // an http.Client's Timeout closes it, and would end a shared fetch

	k := &call{scope: c.newScope(out.Context())}
	answered := false
	defer func() {
		if !answered {
			k.cancel()
		}
	}()
	k.Sent = c.clock.Now()
	var err error
	if q.next.transport != nil {
		k.resp, err = q.next.transport.RoundTrip(out.WithContext(k.ctx)) //nolint:bodyclose // call.close does
	} else {
		k.capture = newCapture(k.ctx, cl)
		k.resp, err = k.capture.serve(c, q.next.handler, out) //nolint:bodyclose // call.close does
	}
	if err != nil {
		return nil, err
	}
	if k.resp.Body == nil {
		k.resp.Body = http.NoBody
	}
	if k.resp.Header == nil {
		k.resp.Header = http.Header{}
	}
	k.Status, k.Header, k.Received = k.resp.StatusCode, k.resp.Header, c.clock.Now()
	if k.capture == nil && len(k.resp.Trailer) > 0 {
		// A Response moves this field out of its header, and a handler needs it there.
		k.Header = k.Header.Clone()
		k.Header.Set("Trailer", strings.Join(slices.Sorted(maps.Keys(k.resp.Trailer)), ", "))
	}
	answered = true
	return k, nil
}

// length returns the length of the body, if no trailer is to follow it.
func (k *call) length() int64 {
	switch {
	case k.Status == http.StatusNoContent:
		return 0
	case len(k.Header["Trailer"]) > 0:
		return field.UnknownLength
	case k.resp.ContentLength > 0:
		return min(k.resp.ContentLength, 1<<field.OffsetBits-1)
	}
	// A RoundTripper that leaves ContentLength zero may still have a body.
	return field.DeclaredLength(k.Header)
}

func (k *call) close() {
	k.resp.Body.Close()
	k.cancel()
}

// A panicError carries the origin's panic from a goroutine of the cache to
// that of the request, where the server or the caller expects it.
type panicError struct{ value any }

func (e *panicError) Error() string {
	return fmt.Sprintf("httpcache: the origin panicked: %v", e.value)
}

// recovered logs a panic while its stack is still there.
func (c *Cache) recovered(v any) error {
	if err, _ := v.(error); !errors.Is(err, http.ErrAbortHandler) {
		c.cfg.Logger.Error("httpcache: the origin panicked", "panic", v, "stack", string(debug.Stack()))
	}
	return &panicError{v}
}

func repanic(err error) {
	if p, ok := errors.AsType[*panicError](err); ok {
		panic(p.value)
	}
}

// withServer makes ctx look like that of a server's request. Without it a
// ReverseProxy hides a failed copy, and half a body would pass for the whole.
func withServer(ctx context.Context) context.Context {
	if ctx.Value(http.ServerContextKey) != nil {
		return ctx
	}
	return context.WithValue(ctx, http.ServerContextKey, &http.Server{})
}
