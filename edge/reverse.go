package edge

import (
	"net/http"
	"net/http/httputil"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/coopcache/coopcache/edge/internal/compress"
	"github.com/coopcache/coopcache/edge/internal/hop"
	"github.com/coopcache/coopcache/edge/internal/upstream"
	"github.com/coopcache/coopcache/internal/quietlog"
)

// A reverseProxy is the cache in front of the sites. A request meets ServeHTTP, then
// the cache, and on a miss rewrite, any siblings, RoundTrip and modifyResponse.
type reverseProxy struct {
	node      *Node
	cached    http.Handler
	elsewhere *upstream.Transport // for redirects that are followed
	quiet     *quietlog.Logger

	errors, misdirected atomic.Int64
}

type originStats struct {
	Errors      int64 `json:"errors" help:"Requests that no origin answered."`
	Misdirected int64 `json:"misdirected" help:"Requests refused with 421 because no site has their host."`
}

func (n *Node) openReverse() {
	p := &reverseProxy{node: n, elsewhere: upstream.NewTransport(upstream.Options{}), quiet: quietlog.New(n.logger)}
	n.open.Add(p.elsewhere)
	relay := upstream.NewRelay(n.bySiblings(p), n.logger, p.rewrite)
	relay.ModifyResponse, relay.ErrorHandler = p.modifyResponse, p.originFailed
	watch(&n.service, "origin", func() originStats { return originStats{p.errors.Load(), p.misdirected.Load()} })
	p.cached = n.cache.Handler(relay)
	n.handler = p
}

// ServeHTTP changes r, which the server has made for this handler alone. The access log reads it afterwards.
func (p *reverseProxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if p.refuse(w, r) {
		return
	}
	t, hooks := p.node.live.table.Load(), &p.node.opened.Hooks
	scheme, chain := t.believe(r)
	if r.URL.Scheme, r.URL.Host = "", ""; (scheme == "https") != (r.TLS != nil) {
		r.URL.Scheme = scheme
	}
	byHost := t.find(r.Host)
	s := byHost
	if hooks.Route != nil {
		if name := hooks.Route(r); name != "" {
			s = t.byName[name]
		}
	}
	if s == nil {
		p.misdirected.Add(1)
		hop.Fail(w, http.StatusMisdirectedRequest, "destination_not_found", "no site here has that host")
		return
	}
	if s.hasBase && climbs(r.URL.Path) {
		http.Error(w, `coopcache: want a path without ".."`, http.StatusBadRequest)
		return
	}
	// The key's host follows from the Host alone, since that is all that a purge knows.
	if byHost != nil {
		r.Host = byHost.keyHost(r.Host)
	}
	if r = hop.Count(w, r, hop.Methods); r == nil {
		return
	}
	x := newExchange(w, r, s, hooks)
	x.scheme, x.stoodIn = scheme, byHost != nil && r.Host == byHost.standIn
	// These are set before the cache, which must choose a variant by what the origin will see.
	x.forwarded = [...]string{chain, r.Host, scheme}
	for i, name := range forwardedFields {
		r.Header[name] = x.forwarded[i : i+1 : i+1]
	}
	x.applyRules()
	x.serve(p.cached)
}

// refuse answers a request that no site could take.
func (p *reverseProxy) refuse(w http.ResponseWriter, r *http.Request) bool {
	switch {
	case r.Method == http.MethodConnect:
		w.Header().Set("Connection", "close")
		http.Error(w, "coopcache: this is not a forward proxy", http.StatusNotImplemented)
	case r.URL.Opaque != "" || r.URL.Path == "*" && r.Method != http.MethodOptions:
		// A Transport sends an opaque URL as it is, whatever the origin's path.
		http.Error(w, "coopcache: want a target that is a path or an http URL", http.StatusBadRequest)
	case slices.ContainsFunc(r.Header["Cdn-Loop"], func(names string) bool { return strings.Contains(names, p.node.name) }):
		hop.Loop(w, "the origin leads back to this proxy")
	default:
		return false
	}
	return true
}

// climbs reports whether a path could lead out of the one that it is joined to.
func climbs(path string) bool {
	return strings.Contains(path, "/../") || strings.HasSuffix(path, "/..")
}

func (x *exchange) applyRules() {
	r := &x.request
	p, plain := x.site.policyFor(r.URL)
	x.policy, x.personal = p, p.isPersonal(r.Header)
	x.bypass = !plain || p.bypass || x.personal
	cached := !x.bypass && (r.Method == http.MethodGet || r.Method == http.MethodHead)
	p.tidyRequest(r.Header, cached)
	// An upgrade, such as to a WebSocket, is never cached and may need every parameter.
	if !cached || r.URL.RawQuery == "" || len(r.Header["Upgrade"]) > 0 && r.Header["Upgrade"][0] != "h2c" {
		return
	}
	if query := p.cleanQuery(r.URL.RawQuery); query != r.URL.RawQuery {
		r.URL = new(*r.URL) // the access log keeps the client's
		r.URL.RawQuery = query
		if r.RequestURI, _, _ = strings.Cut(r.RequestURI, "?"); query != "" && r.RequestURI != "" {
			r.RequestURI += "?" + query
		}
	}
}

// rewrite leaves the request with the URL that the cache and its siblings know.
func (p *reverseProxy) rewrite(r *httputil.ProxyRequest) {
	x := exchangeOf(r.In)
	r.Out.URL.Scheme, r.Out.URL.Host, r.Out.URL.User = x.scheme, r.In.Host, nil
	r.Out.Header.Add("Cdn-Loop", p.node.name) // and not Via, which makes some origins stop compressing
	for _, name := range forwardedFields {
		if values := r.In.Header[name]; values != nil {
			r.Out.Header[name] = slices.Clone(values)
		}
	}
	// Every spelling of a host has one key, so the origin must see only the one that the cache has left in Host.
	if hosts := r.Out.Header["X-Forwarded-Host"]; len(hosts) > 0 {
		hosts[0] = r.In.Host
	}
	x.policy.completeRequest(r.Out.Header)
	if hook := p.node.opened.Hooks.Request; hook != nil {
		hook(r.Out)
	}
}

// RoundTrip sends a request to its site's origins.
func (p *reverseProxy) RoundTrip(asked *http.Request) (*http.Response, error) {
	x, r := exchangeOf(asked), asked
	if len(x.policy.compress) > 0 {
		r = compress.Request(r)
	}
	resp, o, err := x.site.pool.RoundTrip(r, func(o *upstream.Origin, r *http.Request) (*http.Response, error) {
		out := new(*r)
		out.URL = new(*r.URL)
		if (&httputil.ProxyRequest{Out: out}).SetURL(o.URL); r.URL.Path == "*" {
			out.URL.Path, out.URL.RawPath = "*", ""
		}
		out.Host = x.site.hostFor(o, r.Host, x.stoodIn)
		return o.Transport.RoundTrip(out)
	})
	if err == nil && len(x.policy.follow) > 0 && (r.Method == http.MethodGet || r.Method == http.MethodHead) {
		resp, err = p.follow(x, r, o, resp)
	}
	if err != nil {
		return nil, err
	}
	sent := x.site.hostFor(o, r.Host, x.stoodIn)
	relocate(resp.Header, o.URL, r.URL, sent, sent != r.Host || x.stoodIn)
	resp.Request = asked
	return resp, nil
}

func (p *reverseProxy) modifyResponse(resp *http.Response) error {
	r := resp.Request
	x := exchangeOf(r)
	if hook := p.node.opened.Hooks.Response; hook != nil {
		if err := hook(resp); err != nil {
			return err
		}
	}
	x.prepare(resp, r)
	p.invalidateCleaned(x, r, resp.StatusCode)
	return nil
}

// invalidateCleaned does for the URL that a GET would be stored under what the cache does
// for an unsafe request's own, whose query the rules leave alone.
func (p *reverseProxy) invalidateCleaned(x *exchange, r *http.Request, status int) {
	safe := slices.Contains([]string{http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace}, r.Method)
	if safe || status < http.StatusOK || status >= http.StatusBadRequest {
		return
	}
	u := *r.URL
	if u.RawQuery = x.policy.cleanQuery(u.RawQuery); u.RawQuery != r.URL.RawQuery {
		if err := p.node.cache.Purge(r.Context(), u.String()); err != nil {
			p.quiet.Warn("a changed resource may still be stored", "error", err)
		}
	}
}

func (p *reverseProxy) originFailed(w http.ResponseWriter, r *http.Request, err error) {
	if r.Context().Err() == nil {
		p.quiet.Warn("the origin did not answer", "host", r.Host, "path", r.URL.Path, "error", err, "total", p.errors.Add(1))
	}
	hop.Unreachable(w, err)
}
