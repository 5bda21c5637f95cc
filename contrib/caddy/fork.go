package caddycache

import (
	"context"
	"maps"
	"net/http"
	"net/url"
	"sync/atomic"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// routeGroupsKey is Caddy's unexported key for the groups of routes that a request has entered.
const routeGroupsKey = caddy.CtxKey("route_group")

// A fork runs the handlers after the cache, on another goroutine and perhaps after
// the request has ended. Caddy keeps a request's state in unlocked maps, which the
// handlers before the cache go on using. So each run gets copies, made from ones
// that were taken while only one goroutine had the request.
type fork struct {
	next caddyhttp.Handler

	// The request's own.
	vars         map[string]any
	placeholders *caddy.Replacer

	// As they were when the request reached the cache.
	startVars   map[string]any
	startGroups map[string]struct{}
	url         url.URL
	requestURI  string

	latest atomic.Pointer[run]
}

// A run is one call of the handlers.
type run struct {
	placeholders caddy.Replacer // only those that the handlers set, which are under a lock
	vars         map[string]any
	ended        atomic.Bool
}

func newFork(r *http.Request, next caddyhttp.Handler) *fork {
	ctx := r.Context()
	f := &fork{next: next, url: *r.URL, requestURI: r.RequestURI}
	f.placeholders = ctx.Value(caddy.ReplacerCtxKey).(*caddy.Replacer)
	f.placeholders.Get("http.request.uuid") // Caddy makes it on first use, and both sides must have the same
	f.placeholders.Map(func(key string) (any, bool) {
		if latest := f.latest.Load(); latest != nil {
			return latest.placeholders.Get(key) // such as the upstream's address, for a log or an error page
		}
		return nil, false
	})
	f.vars = ctx.Value(caddyhttp.VarsCtxKey).(map[string]any)
	groups, _ := ctx.Value(routeGroupsKey).(map[string]struct{})
	f.startVars, f.startGroups = maps.Clone(f.vars), maps.Clone(groups)
	return f
}

// serve takes the cache's request, which has the URL that the client asked for.
func (f *fork) serve(w http.ResponseWriter, r *http.Request) error {
	placeholders := caddy.NewReplacer()
	this := &run{placeholders: *placeholders}
	defer this.ended.Store(true)

	ctx := caddyhttp.ContextWithIdleTimeouts(r.Context(), nil, nil) // those belong to the client's connection
	rewritten := f.requestURI != ctx.Value(caddyhttp.OriginalRequestCtxKey).(http.Request).RequestURI
	r = caddyhttp.PrepareRequest(r.WithContext(ctx), placeholders, w, ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server))
	placeholders.Map(f.placeholders.Get) // such as a matcher's captures
	target := *r.URL
	if rewritten {
		target, r.RequestURI = f.url, f.requestURI
	}
	r.URL = &target
	this.vars = f.restore(r.Context())
	f.latest.Store(this)
	return f.next.ServeHTTP(w, r)
}

// restore fills the new maps of a run's context, and returns its variables.
func (f *fork) restore(ctx context.Context) map[string]any {
	if groups, ok := ctx.Value(routeGroupsKey).(map[string]struct{}); ok {
		maps.Copy(groups, f.startGroups)
	}
	vars := ctx.Value(caddyhttp.VarsCtxKey).(map[string]any)
	maps.Copy(vars, f.startVars)
	return vars
}

// join gives the request the variables that the handlers set, if they have ended, as they have after an error.
func (f *fork) join() {
	if latest := f.latest.Load(); latest != nil && latest.ended.Load() {
		maps.Copy(f.vars, latest.vars)
	}
}
