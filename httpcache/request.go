package httpcache

import (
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
	lent  *origin.Client      // lends w to the origin, from the first miss on

	// Set by accept.
	key        string // of the URL
	partition  string // what keeps its responses apart beyond Vary
	directives rfc.RequestDirectives
}

// release takes the ResponseWriter back from the origin.
func (q *request) release() {
	if q.lent != nil {
		q.lent.Detach()
	}
}

// client returns q as a body's reader needs it.
func (q *request) client() body.Client {
	return body.Client{Request: q.r, Directives: q.directives, URLKey: q.key, Origin: q.next, Rules: q.rules}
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
	}
	// Nor must the answer to an http URL over TLS, which most origins take for https.
	if r.TLS != nil && r.URL.Scheme == "http" && q.next.Handler != nil {
		q.partition = "/tls" + q.partition
	}
	u := q.target()
	if host := rfc.NormalHost(u.Scheme, u.Host); host != u.Host {
		q.next.Host = host
	}
	q.key = c.key(u)
	q.directives = rfc.ParseRequestDirectives(r.Header)
	return q.key != ""
}
