package httpcache

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/coopcache/coopcache/httpcache/internal/body"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// A request is what the cache knows of a client's request.
type request struct {
	r     *http.Request
	next  origin.Origin
	rules *rfc.Rules
	w     http.ResponseWriter // nil for a RoundTripper
	tie   tie
	fork  func() func(http.ResponseWriter, *http.Request) error // see Origin

	background bool // no client waits for what it fetches
	verbatim   bool // the origin must get its conditions and range as they are

	// Set by accept.
	key        string // of the URL
	partition  string // what keeps its responses apart beyond Vary
	sharedKey  bool   // other hosts may have the same key
	directives rfc.RequestDirectives
}

// visit readies the request for its handler to be called. A hit needs none of this.
func (q *request) visit() {
	if q.w != nil && q.next.Visit == nil {
		bound := q.tie == tieBound || q.tie == tieByContext && !origin.PlainContext(q.r.Context())
		q.next.Visit = origin.NewVisit(q.w, q.r, bound)
	}
}

// split gives a bound request, which is a copy, a visit of its own for which no
// client waits. That takes a handler that holds no state of the request or can copy it.
func (q *request) split() bool {
	if !q.next.Visit.Unused() || q.tie != tieByContext && q.fork == nil {
		return false
	}
	ctx, ok := origin.ForkContext(q.r.Context())
	serve := q.next.Serve
	if ok && q.fork != nil {
		serve = q.fork()
	}
	if !ok || serve == nil {
		return false
	}
	q.r, q.next.Serve, q.next.Visit = q.r.WithContext(ctx), serve, origin.NewVisit(q.w, q.r, true)
	return true
}

// client returns q as a body's reader needs it.
func (q *request) client() body.Client {
	q.visit()
	return body.Client{Request: q.r, Directives: q.directives, Origin: q.next, Rules: q.rules}
}

// accept reports whether the cache may answer q.r, and if so completes q.
func (c *Cache) accept(q *request) bool {
	r := q.r
	if !rfc.ReadsOnly(r) || c.pool.Closed() || claimsTLS(r) {
		return false
	}
	// An answer may depend on a request's content, which is no part of a key.
	if r.ContentLength != 0 {
		return false
	}
	if q.next.Transport != nil && (r.Body != nil && r.Body != http.NoBody || !rfc.Canonical(r.Header)) {
		return false
	}
	if rfc.ForOriginOnly(r.Header) || c.cfg.Bypass != nil && c.cfg.Bypass(r) {
		return false
	}
	if c.cfg.Variant != nil {
		if v := c.cfg.Variant(r); v != "" {
			q.partition = "\x00" + v
		}
	}
	// A request may go to one host and name another. What that host says must
	// not pass for the word of any other.
	if r.Host != "" && r.URL.Host != "" && !strings.EqualFold(r.Host, r.URL.Host) {
		q.partition = r.URL.Host + q.partition
		// A balancer has put its backend's URL in the request. Some proxies behind one
		// go by that URL and others by RequestURI, so both must count.
		if u := q.target(); q.w != nil && r.RequestURI != "" && u.RequestURI() != originForm(r.RequestURI) {
			q.partition = r.RequestURI + " " + q.partition
		}
	}
	// Behind a proxy that names its backend in Host, only these fields tell the sites
	// apart. Origins make links and redirects of them, and seldom say so in Vary.
	if sites := r.Header["X-Forwarded-Host"]; len(sites) > 1 || len(sites) == 1 && !strings.EqualFold(sites[0], cmp.Or(r.Host, r.URL.Host)) {
		q.partition = "\n" + strings.Join(sites, ",") + "\n" + r.Header.Get("X-Forwarded-Proto") + "\n" + q.partition
	}
	// Most origins take an http URL over TLS for https.
	if r.TLS != nil && r.URL.Scheme == "http" && q.w != nil {
		q.partition = "/tls" + q.partition
	}
	u := q.target()
	if host := rfc.NormalHost(u.Scheme, u.Host); host != u.Host {
		q.next.Host = host
	}
	q.key, q.sharedKey = c.key(u), c.cfg.Key != nil
	q.directives = rfc.ParseRequestDirectives(r.Header)
	// A signature may cover the field. A Transport decodes for a caller that sent none.
	if accepted := r.Header["Accept-Encoding"]; c.cfg.ReduceAcceptEncoding && len(r.Header["Authorization"]) == 0 && (q.w != nil || len(accepted) > 0) {
		q.next.Encoding = rfc.ReduceEncoding(accepted)
	}
	return q.key != ""
}

// selector returns what chooses the request's variant.
func (q *request) selector() rfc.Selector {
	s := rfc.Selector{Partition: q.partition, Header: q.r.Header, Encoding: q.next.Encoding}
	if q.w != nil {
		if s.Peer = q.r.RemoteAddr; q.sharedKey {
			s.Host, s.TLS = q.r.Host, q.r.TLS != nil
		}
	}
	return s
}

// server names the origin that the request goes to, as far as the cache can tell.
func (q *request) server() string { return cmp.Or(q.r.URL.Host, q.r.Host) }
