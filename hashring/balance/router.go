package balance

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

// ErrNoCache means that no cache could take a request, and [RouterConfig.NoDirect]
// kept it from the origin.
var ErrNoCache = errors.New("balance: no cache can take the request")

// maxAttempts is the most caches that one request tries.
const maxAttempts = 3

// RouterConfig sets up a [Router].
type RouterConfig struct {
	// Directory is the URL of the [Directory]. It is required.
	Directory string

	// Members, if given, are used until the first table arrives. Otherwise
	// requests wait for the first attempt to fetch one.
	Members []coopcache.Member

	// Forward sends absolute URLs, as a forward proxy expects. By default a cache
	// gets the path and the Host header, as a reverse proxy expects.
	Forward bool

	// NoDirect fails a request that no cache can take with [ErrNoCache]. By default
	// it goes straight to its origin. An https URL is only given to an https cache.
	NoDirect bool

	Interval   time.Duration // between fetches of the table; the default is one second
	Timeout    time.Duration // of a fetch of the table; the default is two seconds
	RetryAfter time.Duration // how long a cache that failed is passed over; the default is five seconds

	// Base carries every request. The default is a transport of the router's own, which
	// gives up on a connection after Timeout and on a response's header after 30 seconds.
	Base http.RoundTripper

	Clock  coopcache.Clock // the default is the system's
	Logger *slog.Logger    // the default is slog.Default()
	Seed   uint64          // of the lots that split slots draw; the default is a random one
	Manual bool            // start no loop; the caller calls Step, and no request waits for it
}

// RouterStats counts a [Router]'s work.
type RouterStats struct {
	Requests    int64 `json:"requests"`
	CacheErrors int64 `json:"cache_errors"` // attempts that a cache did not answer
	Direct      int64 `json:"direct"`       // requests sent to the origin
	Refused     int64 `json:"refused"`      // requests failed with ErrNoCache
	Tables      int64 `json:"tables"`
	TableErrors int64 `json:"table_errors"`
}

// A Router is an [http.RoundTripper] that sends each request to its slot's cache.
//
// When a cache does not answer, the request tries up to two more, provided that
// its method is safe or it was never sent, and that GetBody can renew any body.
// Any response, even a 5xx, is an answer. A cache that answers nothing until a
// request's deadline is the last choice for RetryAfter.
type Router struct {
	cfg     RouterConfig
	loops   *loop.Group
	release func()
	ready   chan struct{} // closed when requests need not wait for a table
	closed  atomic.Bool

	mu      sync.Mutex
	chooser chooser
	lost    error // why the last fetch of the table failed
	stats   RouterStats
}

// NewRouter returns a router, which must be closed. Its errors wrap [coopcache.ErrConfig].
func NewRouter(cfg RouterConfig) (*Router, error) {
	if u, err := url.Parse(cfg.Directory); err != nil || !isHTTP(u) {
		return nil, fmt.Errorf("%w: Directory is %q; want an http or https URL", coopcache.ErrConfig, cfg.Directory)
	}
	if err := cmp.Or(setDuration("Interval", &cfg.Interval, defaultInterval), setDuration("Timeout", &cfg.Timeout, defaultTimeout),
		setDuration("RetryAfter", &cfg.RetryAfter, 5*time.Second)); err != nil {
		return nil, err
	}
	cfg.Clock, cfg.Logger = loop.ClockOrSystem(cfg.Clock), cmp.Or(cfg.Logger, slog.Default())
	r := &Router{cfg: cfg, loops: loop.NewGroup(cfg.Clock), ready: make(chan struct{})}
	r.chooser = chooser{
		clock:      cfg.Clock,
		retryAfter: cfg.RetryAfter,
		random:     rand.New(rand.NewPCG(cmp.Or(cfg.Seed, rand.Uint64()), 0)),
		health:     map[url.URL]health{},
	}
	if len(cfg.Members) > 0 {
		if err := r.adopt(&Table{Caches: cachesOf(cfg.Members)}); err != nil {
			return nil, err
		}
	}
	r.cfg.Base, r.release = baseOrOwn(cfg.Base, cfg.Timeout)
	markReady := sync.OnceFunc(func() { close(r.ready) })
	if cfg.Manual || len(cfg.Members) > 0 {
		markReady()
	}
	if !cfg.Manual {
		r.loops.Go(func(ctx context.Context) {
			r.Step(ctx)
			markReady()
			r.loops.Every(cfg.Interval, r.Step)
		})
	}
	return r, nil
}

// Step fetches the table. If that fails, the router keeps the one that it has.
func (r *Router) Step(ctx context.Context) {
	table, err := fetchJSON[Table](ctx, r.cfg.Base, r.cfg.Directory, r.cfg.Timeout, maxTableBytes)
	if err == nil {
		err = r.adopt(table)
	}
	if err != nil && ctx.Err() != nil {
		return
	}
	r.mu.Lock()
	news := err != nil && r.lost == nil
	if r.lost = err; err != nil {
		r.stats.TableErrors++
	} else {
		r.stats.Tables++
	}
	r.mu.Unlock()
	if news {
		r.cfg.Logger.Warn("no table from the directory; keeping the last", "err", err)
	}
}

// adopt builds the ring outside the lock, so that requests do not wait for it.
func (r *Router) adopt(table *Table) error {
	r.mu.Lock()
	last := r.chooser.layout
	r.mu.Unlock()
	l, err := layoutOf(table.Caches, last)
	if err != nil {
		return err
	}
	portions, err := l.resolve(table.Routes)
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.chooser.follow(l, portions, table.Caches)
	return nil
}

// RoundTrip implements [http.RoundTripper].
func (r *Router) RoundTrip(req *http.Request) (*http.Response, error) {
	if err := r.admit(req); err != nil {
		closeBody(req)
		return nil, err
	}
	slot, next := Slot(req), req
	var tried []url.URL
	var failure error
	for len(tried) < maxAttempts {
		cache, ok := r.choose(slot, req.URL.Scheme == "https", tried)
		if !ok {
			break
		}
		sent := r.cfg.Clock.Now()
		resp, err := r.cfg.Base.RoundTrip(r.addressed(next, cache))
		if err == nil {
			r.answered(cache, tried)
			resp.Request = req
			return resp, nil
		}
		if expired(req.Context()) {
			r.outlasted(cache, sent)
			return nil, err
		}
		if req.Context().Err() != nil {
			return nil, err
		}
		failure = fmt.Errorf("cache %s: %w", cache.Host, err)
		r.failed(cache, err)
		if next = again(req, err); next == nil {
			return nil, failure
		}
		tried = append(tried, cache)
	}
	resp, err := r.direct(next, failure)
	if err == nil {
		r.answered(url.URL{}, tried)
	}
	return resp, err
}

func (r *Router) admit(req *http.Request) error {
	if req.URL == nil || !isHTTP(req.URL) {
		return fmt.Errorf("balance: cannot route %q; want an http or https URL", req.URL.Redacted())
	}
	select {
	case <-r.ready:
	case <-req.Context().Done():
	}
	if r.closed.Load() {
		return coopcache.ErrClosed
	}
	return context.Cause(req.Context())
}

func (r *Router) choose(slot int, secure bool, tried []url.URL) (url.URL, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(tried) == 0 {
		r.stats.Requests++
	}
	return r.chooser.choose(slot, secure, tried)
}

// answered clears the cache that answered a request, and blames those that had failed it.
func (r *Router) answered(cache url.URL, failed []url.URL) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.chooser.health[cache] = health{answered: r.cfg.Clock.Now()}
	for _, u := range failed {
		r.chooser.passOver(u)
	}
}

// failed blames a cache at once only if it took no connection. Otherwise the fault
// may be the request's, and one bad request must not put every cache out of use.
func (r *Router) failed(cache url.URL, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stats.CacheErrors++
	if neverSent(err) {
		r.chooser.passOver(cache)
	}
}

// outlasted suspects a cache of being frozen, unless it has answered another request
// since this one was sent. The origin may be the slow one, so the cache stays in use as a last choice.
func (r *Router) outlasted(cache url.URL, sent time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stats.CacheErrors++
	if !r.chooser.health[cache].answered.After(sent) {
		r.chooser.putLast(cache)
	}
}

// expired also reads the deadline, since an [http.Client] can end a request for
// its Timeout a moment before the context does.
func expired(ctx context.Context) bool {
	deadline, ok := ctx.Deadline()
	return errors.Is(ctx.Err(), context.DeadlineExceeded) || ok && !time.Now().Before(deadline)
}

// addressed returns a copy of req that goes to cache.
func (r *Router) addressed(req *http.Request, cache url.URL) *http.Request {
	out, u := *req, *req.URL
	out.Host, out.URL = hostOf(req), &u
	u.Scheme, u.Host = cache.Scheme, cache.Host
	if r.cfg.Forward {
		u = url.URL{Scheme: cache.Scheme, Host: cache.Host, Opaque: req.URL.Scheme + "://" + out.Host + req.URL.RequestURI()}
	}
	return &out
}

func (r *Router) direct(req *http.Request, failure error) (*http.Response, error) {
	r.mu.Lock()
	if r.cfg.NoDirect {
		r.stats.Refused++
	} else {
		r.stats.Direct++
	}
	if r.chooser.layout == nil && r.lost != nil {
		failure = fmt.Errorf("no table from the directory: %w", r.lost)
	}
	r.mu.Unlock()
	if !r.cfg.NoDirect {
		return r.cfg.Base.RoundTrip(req)
	}
	closeBody(req)
	if failure == nil {
		return nil, fmt.Errorf("%w: none that takes %s URLs is known to be up", ErrNoCache, req.URL.Scheme)
	}
	return nil, fmt.Errorf("%w: %w", ErrNoCache, failure)
}

// again returns a request to send after req failed with err, or nil if it must not be repeated.
func again(req *http.Request, err error) *http.Request {
	switch {
	case !isSafe(req) && !neverSent(err), hasBody(req) && req.GetBody == nil:
		return nil
	case !hasBody(req):
		return req
	}
	next := *req
	if next.Body, err = req.GetBody(); err != nil {
		return nil
	}
	return &next
}

func isSafe(req *http.Request) bool {
	switch req.Method {
	case "", http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
		return true
	}
	return false
}

func neverSent(err error) bool {
	var op *net.OpError
	return errors.As(err, &op) && op.Op == "dial"
}

func hasBody(req *http.Request) bool { return req.Body != nil && req.Body != http.NoBody }

func closeBody(req *http.Request) {
	if req.Body != nil {
		req.Body.Close()
	}
}

// Stats returns the router's counters.
func (r *Router) Stats() RouterStats {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.stats
}

// Close stops fetching tables. Later requests fail with [coopcache.ErrClosed].
func (r *Router) Close() error {
	r.closed.Store(true)
	r.loops.Stop()
	r.release()
	return nil
}
