package httpcache

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/internal/loop"
)

// ErrInvalid is wrapped by the error for a URL or a tag that cannot be purged
// because no response can have it.
var ErrInvalid = errors.New("httpcache: invalid argument")

// Purge removes every variant of an absolute URL, as clients ask for it. Once it
// has returned nil, no later request to any cache on the same store gets a
// response that the origin was asked for before the call.
//
// The scheme, host and port must be those that the cache sees in requests, which
// behind a TLS terminator means http. Any other URL removes nothing, and is no error.
func (c *Cache) Purge(ctx context.Context, url string) error {
	u, err := parseURL(url)
	if err != nil {
		return err
	}
	return c.purge(ctx, *u)
}

// purge deletes the URL's record. Its variants and chunks have keys that only
// the record knew, so they are out of reach until the store evicts them.
func (c *Cache) purge(ctx context.Context, u url.URL) error {
	key := c.key(u)
	if key == "" {
		return nil
	}
	if err := c.store.Delete(ctx, key); err != nil {
		return fmt.Errorf("httpcache: purge %q: %w", u.Redacted(), err)
	}
	c.pool.Counts.Purges.Add(1)
	return nil
}

// PurgeTag removes every response that has the tag in Surrogate-Key or
// Cache-Tag, with the promise that [Cache.Purge] makes. Tags are case-sensitive,
// and are not kept apart by host.
func (c *Cache) PurgeTag(ctx context.Context, tag string) error {
	if tag == "" || len(tag) > rfc.MaxTagBytes || tag != rfc.FirstTag(tag) {
		return fmt.Errorf("%w: tag %.80q, want 1 to %d bytes with no space or comma", ErrInvalid, tag, rfc.MaxTagBytes)
	}
	if err := c.tags.Purge(ctx, tag); err != nil {
		return fmt.Errorf("httpcache: purge tag %q: %w", tag, err)
	}
	c.pool.Counts.Purges.Add(1)
	return nil
}

// invalidate purges what a request has changed, if its method is unsafe and
// its response is no error (RFC 9111 §4.4).
func (c *Cache) invalidate(r *http.Request, target url.URL, status int, h http.Header) {
	switch r.Method {
	case "", http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodConnect:
		return
	}
	if status < 200 || status >= 400 {
		return
	}
	changed := []url.URL{target}
	for _, name := range []string{"Location", "Content-Location"} {
		u, err := target.Parse(h.Get(name))
		if err == nil && h.Get(name) != "" && u.Scheme == target.Scheme &&
			rfc.NormalHost(u.Scheme, u.Host) == rfc.NormalHost(target.Scheme, target.Host) {
			changed = append(changed, *u)
		}
	}
	// The origin has changed, whether or not the client stays to hear of it.
	ctx, cancel := loop.WithTimeout(context.WithoutCancel(r.Context()), c.pool.Clock, c.cfg.CollapseTimeout)
	defer cancel()
	for _, u := range changed {
		if err := c.purge(ctx, u); err != nil && !c.pool.Closed() {
			c.cfg.Logger.Warn("httpcache: a changed resource may still be stored", "error", err)
		}
	}
}
