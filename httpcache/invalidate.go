package httpcache

import (
	"context"
	"errors"
	"net/http"
	"net/url"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/purge"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/internal/loop"
)

// A change is what a request with an unsafe method names, noted before a handler can alter it.
type change struct {
	target  url.URL
	public  publicURL
	renamed bool // the two differ
}

// changes returns what the request may change, or nil if its method is safe.
func (q *request) changes() *change {
	switch q.r.Method {
	case "", http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodConnect:
		return nil
	}
	ch := &change{target: q.target()}
	ch.public, ch.renamed = q.public()
	return ch
}

// invalidate purges what a request has changed, unless its response is an error (RFC 9111 §4.4).
func (c *Cache) invalidate(ctx context.Context, ch *change, status int, h http.Header) {
	if ch == nil || status < 200 || status >= 400 {
		return
	}
	// The origin has changed, whether or not the client stays to hear of it.
	ctx, cancel := loop.WithTimeout(context.WithoutCancel(ctx), c.pool.Clock, c.cfg.CollapseTimeout)
	defer cancel()
	purgeURL := func(u url.URL, publicPath string) error {
		if !ch.renamed {
			publicPath = ""
		}
		return c.purge(ctx, publicPath, u)
	}
	err := purgeURL(ch.target, ch.public.path)
	for _, name := range []string{"Location", "Content-Location"} {
		if u, ok := ch.resolve(h.Get(name)); ok {
			err = errors.Join(err, purgeURL(u, u.RequestURI()))
		}
	}
	if groups := rfc.ParseGroups(h["Cache-Group-Invalidation"]); len(groups) > 0 {
		for i, name := range groups {
			groups[i] = purge.Group(field.LowerASCII(ch.target.Host), name)
		}
		err = errors.Join(err, c.purgeTags(ctx, groups...))
	}
	if err != nil && !c.pool.Closed() {
		c.cfg.Logger.Warn("httpcache: a changed resource may still be stored", "error", err)
	}
}

// resolve returns a location as the cache knows it, if it is on the request's own
// host. Its scheme does not count: behind a terminator the origin writes https.
func (ch *change) resolve(location string) (url.URL, bool) {
	u, err := ch.target.Parse(location)
	if location == "" || err != nil || u.Scheme != "http" && u.Scheme != "https" {
		return url.URL{}, false
	}
	keepEscapes(u)
	host := rfc.NormalHost(u.Scheme, u.Host)
	same := host == rfc.NormalHost(ch.target.Scheme, ch.target.Host) || host == rfc.NormalHost(u.Scheme, ch.target.Host) ||
		ch.renamed && (ch.public.host == "" || host == rfc.NormalHost(u.Scheme, ch.public.host))
	u.Scheme, u.Host = ch.target.Scheme, ch.target.Host
	return *u, same
}
