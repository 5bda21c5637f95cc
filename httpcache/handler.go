package httpcache

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httputil"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/work"
	"github.com/coopcache/coopcache/internal/loop"
)

// Handler returns middleware that answers from the cache, and asks next for the rest.
//
// For a GET, next may run on another goroutine, with a copy of the request and
// an empty header. Its context has the request's values, but no deadline, since
// other clients may come to share the response. Where next has work left when
// the client has its answer, such as a revalidation, ServeHTTP flushes and then
// waits for it: see [Config.Detach].
//
// Panics of next reach the server as usual. When a body cannot be finished the
// handler breaks the connection and panics with [http.ErrAbortHandler], so that
// the client does not take the body for whole.
func (c *Cache) Handler(next http.Handler) http.Handler {
	serve := func(w http.ResponseWriter, r *http.Request) error {
		next.ServeHTTP(w, r)
		return nil
	}
	_, isProxy := next.(*httputil.ReverseProxy)
	var used atomic.Bool
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// A handler that serves a second request was not made for the first, so it can
		// hold a request's state only through the context. Waiting for it is still the
		// safer choice, and costs the client nothing under HTTP/1, unless middleware
		// in between holds the response back or drops its length.
		tie := tieBound
		if !used.Load() {
			used.Store(true)
		} else if isProxy || r.ProtoMajor > 1 || origin.Wrapped(w) {
			tie = tieByContext
		}
		_ = c.serve(w, r, Origin{Serve: serve, Detach: c.cfg.Detach}, tie) // only serve could return one
	})
}

// An Origin is a handler of a framework whose handlers return an error, from
// which the framework makes a response afterwards.
type Origin struct {
	// Serve runs the handler. It is called as [Cache.Handler] calls next: perhaps
	// several times for one request, but unless Detach is set never two at once.
	Serve func(w http.ResponseWriter, r *http.Request) error

	// Status returns the status that the framework would send for an error, so
	// that a stale response can stand in for a 502 and not for a 403. The default is 500.
	Status func(err error) int

	// Detach lets Serve go on after [Cache.Serve] has returned. [Config.Detach] does
	// not count here, since only the adapter knows what its framework recycles.
	Detach bool

	// Fork returns a Serve that has its own copy of the framework's state, or nil
	// if it cannot. A revalidation can then outlive the request, provided that the
	// request's context holds nothing unknown. It is called before any call of
	// Serve, on the request's goroutine. The default is to wait for a revalidation.
	Fork func() func(w http.ResponseWriter, r *http.Request) error
}

// Serve answers one request as [Cache.Handler] does, for an adapter to a framework.
//
// If next returns an error before it has written anything, nothing is stored,
// and Serve returns that error for the framework to answer, unless a stale response
// stands in. An error after that means that the body was cut short.
func (c *Cache) Serve(w http.ResponseWriter, r *http.Request, next Origin) error {
	if next.Serve == nil {
		return fmt.Errorf("%w: httpcache: Origin.Serve is nil, want the handler to cache", coopcache.ErrConfig)
	}
	return c.serve(w, r, next, tieBound)
}

// A tie says whether a request waits for its handler.
type tie int

const (
	tieBound     tie = iota
	tieByContext     // only if the request's context may hold a router's state
	tieDetached
)

func (c *Cache) serve(w http.ResponseWriter, r *http.Request, next Origin, tie tie) error {
	if next.Detach {
		tie = tieDetached
	}
	x := exchange{c: c, q: request{r: tidy(r), rules: &c.handlerRules, w: w, tie: tie, fork: next.Fork}}
	x.q.next = origin.Origin{Pool: c.pool, Serve: next.Serve, Status: next.Status}
	written := false // and so the cache's to flush
	defer func() { x.linger(written) }()
	x.run()
	switch p := &x.reply; {
	case x.err != nil:
		x.q.next.Visit.TakeBack()
		if silence, ok := errors.AsType[*origin.Silence](x.err); ok {
			silence.HandBack(w)
			return silence.Err
		}
		x.q.next.Visit.Reconnect()
		writeError(w, x.err)
	case p.forward:
		return x.forward(next)
	default:
		// The connection's next request would wait behind this one.
		if x.outlasted && x.q.next.Visit.Bound() && r.ProtoMajor == 1 {
			w.Header().Set("Connection", "close")
		}
		if p.call == nil {
			writeReply(w, r, p)
		} else if err := c.writePrivate(w, r, p); err != nil || p.call.Hijacked() {
			return err
		}
	}
	written = true
	return nil
}

// linger keeps a request that has been answered in ServeHTTP while its handler runs.
func (x *exchange) linger(written bool) {
	v, r := x.q.next.Visit, x.q.r
	if v == nil {
		return
	}
	v.TakeBack()
	if x.afterwards != nil {
		x.afterwards()
	}
	idle := v.Idle()
	if idle == nil {
		return
	}
	defer v.Wait()
	// The client sees the end of an HTTP/2 stream, or of a body without a length,
	// only when ServeHTTP returns. So then the handler has a limited time.
	if !written || !x.flush() {
		limit := x.c.cfg.StaleTimeout
		if deadline, ok := r.Context().Deadline(); ok && written {
			limit = min(limit, time.Until(deadline)/2) // at which a TimeoutHandler would discard the response
		}
		wait, cancel := loop.WithTimeout(r.Context(), x.c.pool.Clock, limit)
		defer cancel()
		select {
		case <-idle:
		case <-wait.Done():
			if r.Context().Err() == nil {
				v.Cancel()
			}
		}
	}
}

// flush sends what has been written, and reports whether the client then knows that it has all.
func (x *exchange) flush() bool {
	w, r, p := x.q.w, x.q.r, &x.reply
	if origin.Flush(w) != nil || r.ProtoMajor != 1 {
		return false
	}
	return len(w.Header()["Content-Length"]) > 0 || r.Method == http.MethodHead ||
		p.status == http.StatusNotModified || p.status == http.StatusNoContent
}

// writeError ends a request that has no response: its handler panicked, or its context ended.
func writeError(w http.ResponseWriter, err error) {
	work.Repanic(err)
	status := http.StatusBadGateway
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, origin.ErrSilent) {
		status = http.StatusGatewayTimeout
	}
	w.Header().Set("Content-Length", "0")
	w.WriteHeader(status)
}
