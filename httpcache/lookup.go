package httpcache

import (
	"context"
	"net/http"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// A slot is the place in the store where a request's response belongs, and what was found there.
type slot struct {
	key     string // the URL's, or a variant's
	version uint64 // zero if it was empty
	tier    coopcache.Tier
	rec     record.Record
	usable  bool // rec is a response for this request, and was not purged

	// For a variant: the index that led here, and the request's digest.
	indexID      uint64
	indexVersion uint64
	vary         []byte
	digest       rfc.Digest
}

// lookup finds the slot of a request. An error of the store leaves it empty.
func (c *Cache) lookup(ctx context.Context, q *request, s *slot) {
	*s = slot{key: q.key}
	if obj, ok := c.store.Get(ctx, q.key); ok {
		c.enter(ctx, q, s, obj)
	}
}

// enter sets s from the object under its key, and follows an index to the request's variant.
func (c *Cache) enter(ctx context.Context, q *request, s *slot, obj coopcache.Object) {
	s.version, s.tier = obj.Version, obj.Tier
	if s.rec.Decode(obj.Value) != nil {
		c.pool.Counts.StoreErrors.Add(1)
	}
	isVariant := s.indexID != 0
	if s.rec.Kind != record.KindIndex || isVariant || s.rec.ID == 0 {
		s.usable = s.rec.Kind == record.KindResponse && (isVariant || q.partition == "") && c.tags.Hold(ctx, s.rec.Tokens)
		return
	}
	*s = slot{indexID: s.rec.ID, indexVersion: obj.Version, vary: s.rec.Vary}
	s.digest = q.selector().Digest(s.vary)
	s.key = record.VariantKey(q.key, s.indexID, s.digest)
	if variant, ok := c.store.Get(ctx, s.key); ok {
		c.enter(ctx, q, s, variant)
		if obj.Tier == coopcache.TierOrigin {
			s.tier = obj.Tier
		}
	}
}

// stillStored reports whether the response that was found in s has not been purged since.
func (c *Cache) stillStored(ctx context.Context, q *request, s *slot) bool {
	if s.indexID != 0 {
		if _, _, ok := c.store.Read(ctx, q.key, s.indexID); !ok {
			return false
		}
	}
	_, _, ok := c.store.Read(ctx, s.key, s.rec.ID)
	return ok && c.tags.Hold(ctx, s.rec.Tokens)
}

// Fresh reports whether a GET of the URL with no header fields would be
// answered by a fresh stored response, body included. It never asks the origin.
func (c *Cache) Fresh(ctx context.Context, url string) bool {
	u, err := parseURL(url)
	if err != nil {
		return false
	}
	r := (&http.Request{Method: http.MethodGet, URL: u, Host: u.Host, Header: http.Header{}}).WithContext(ctx)
	q := request{r: r}
	if !c.accept(&q) {
		return false
	}
	var s slot
	c.lookup(ctx, &q, &s)
	if !s.usable || s.rec.Use(&q.directives, s.rec.Age(c.pool.Clock.Now())) != rfc.UseFresh {
		return false
	}
	if s.rec.ChunkSize == 0 {
		return true
	}
	return c.bodies.Holds(ctx, q.key, &s.rec)
}
