package httpcache

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"

	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// ErrInvalid is wrapped by the error for a purge that no response can match.
var ErrInvalid = errors.New("httpcache: invalid argument")

// Purge removes every variant of an absolute URL, as clients ask for it. Once it
// has returned nil, no later request to any cache on the same store gets a
// response that the origin was asked for before the call.
//
// It covers both http and https, since a cache behind a TLS terminator sees the
// one where clients use the other. It also covers what was stored under a backend's
// name for a request that a proxy had passed on. A URL that is not stored is no error.
func (c *Cache) Purge(ctx context.Context, url string) error {
	u, err := parseURL(url)
	if err != nil {
		return err
	}
	return c.purge(ctx, u.RequestURI(), spellings(*u)...)
}

// spellings returns the URLs that the cache may see when a client asks for u.
func spellings(u url.URL) []url.URL {
	host := rfc.NormalHost(u.Scheme, u.Host)
	plain, secure := u, u
	plain.Scheme, plain.Host, secure.Scheme, secure.Host = "http", host, "https", host
	all := []url.URL{plain, secure}
	if u.Scheme == "https" && secure.Port() == "" { // some terminators add the port to Host
		plain.Host += ":443"
		all = append(all, plain)
	}
	return all
}

// purge deletes the records of some URLs, and the alias of a public path unless
// that is empty. Variants and chunks have keys that only their record knew, so
// they are out of reach until the store evicts them.
func (c *Cache) purge(ctx context.Context, publicPath string, urls ...url.URL) error {
	var deleted []string
	for _, u := range urls {
		key := c.key(u)
		if key == "" || slices.Contains(deleted, key) {
			continue
		}
		if err := c.store.Delete(ctx, key); err != nil {
			return fmt.Errorf("httpcache: purge %q: %w", u.Redacted(), err)
		}
		deleted = append(deleted, key)
	}
	if publicPath != "" {
		if err := c.tags.PurgeAlias(ctx, publicPath); err != nil {
			return fmt.Errorf("httpcache: purge %q: %w", publicPath, err)
		}
	}
	if len(deleted) > 0 {
		c.pool.Counts.Purges.Add(1)
	}
	return nil
}

// PurgeTag removes every response that has the tag in Surrogate-Key, Cache-Tag
// or Cache-Groups, with the promise that [Cache.Purge] makes. Tags are case-sensitive,
// and are not kept apart by host.
func (c *Cache) PurgeTag(ctx context.Context, tag string) error {
	if err := checkTag(tag); err != nil {
		return err
	}
	return c.purgeTags(ctx, tag)
}

func checkTag(tag string) error {
	if tag == "" || len(tag) > rfc.MaxTagBytes || tag != rfc.FirstTag(tag) {
		return fmt.Errorf("%w: tag %.80q, want 1 to %d bytes with no space or comma", ErrInvalid, tag, rfc.MaxTagBytes)
	}
	return nil
}

func (c *Cache) purgeTags(ctx context.Context, tags ...string) error {
	c.purges.Current(ctx) // a list that began afterwards would not know that the epoch has changed
	if err := c.tags.Purge(ctx, tags...); err != nil {
		return fmt.Errorf("httpcache: purge tag %q: %w", tags[0], err)
	}
	c.pool.Counts.Purges.Add(int64(len(tags)))
	return nil
}
