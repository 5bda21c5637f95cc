package httpcache

import (
	"context"
	"net/http"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/internal/loop"
)

// A request is a GET or HEAD that the cache may answer.
type request struct {
	r          *http.Request
	next       origin
	w          http.ResponseWriter // nil for a RoundTripper
	client     *client             // lends w to the origin, from the first miss on
	key        string              // of the URL
	partition  string              // what keeps its responses apart beyond Vary
	directives rfc.RequestDirectives
}

// release takes the ResponseWriter back from the origin.
func (q *request) release() {
	if q.client != nil {
		q.client.detach()
	}
}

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
	if obj, err := c.store.Get(ctx, q.key); c.succeeded(ctx, err) {
		c.enter(ctx, q, s, obj)
	}
}

// enter sets s from the object under its key, and follows an index to the request's variant.
func (c *Cache) enter(ctx context.Context, q *request, s *slot, obj coopcache.Object) {
	s.version, s.tier = obj.Version, obj.Tier
	c.succeeded(ctx, s.rec.Decode(obj.Value))
	isVariant := s.indexID != 0
	if s.rec.Kind != record.KindIndex || isVariant || s.rec.ID == 0 {
		s.usable = s.rec.Kind == record.KindResponse && (isVariant || q.partition == "") && c.tokensHold(ctx, s.rec.Tokens)
		return
	}
	*s = slot{indexID: s.rec.ID, indexVersion: obj.Version, vary: s.rec.Vary}
	s.digest = rfc.SelectVariant(q.partition, q.r.Header, s.vary)
	s.key = record.VariantKey(q.key, s.indexID, s.digest)
	if variant, err := c.store.Get(ctx, s.key); c.succeeded(ctx, err) {
		c.enter(ctx, q, s, variant)
		if obj.Tier == coopcache.TierOrigin {
			s.tier = obj.Tier
		}
	}
}

// read returns the record under key, and its version, if it has that ID.
func (c *Cache) read(ctx context.Context, key string, id uint64) (record.Record, uint64, bool) {
	var rec record.Record
	obj, err := c.store.Get(ctx, key)
	ok := c.succeeded(ctx, err) && rec.Decode(obj.Value) == nil && rec.ID == id
	return rec, obj.Version, ok
}

// stillStored reports whether the response that was found in s has not been purged since.
func (c *Cache) stillStored(ctx context.Context, q *request, s *slot) bool {
	if s.indexID != 0 {
		if _, _, ok := c.read(ctx, q.key, s.indexID); !ok {
			return false
		}
	}
	_, _, ok := c.read(ctx, s.key, s.rec.ID)
	return ok && c.tokensHold(ctx, s.rec.Tokens)
}

// maxSwaps bounds the tries of a swap that other writers keep overtaking.
const maxSwaps = 16

// swap replaces the record under key by what change makes of it, if it still
// has that ID. It cannot undo a purge: one that came before its lease has
// taken the ID away, and one that comes later voids the lease.
func (c *Cache) swap(ctx context.Context, key string, id, version uint64, change func(record.Record) coopcache.Object) bool {
	ctx, cancel := loop.WithTimeout(ctx, c.clock, c.cfg.CollapseTimeout)
	defer cancel()
	for range maxSwaps {
		leased, changed := false, false
		obj, err := c.store.Refresh(ctx, key, version, func(ctx context.Context, key string) (coopcache.Object, error) {
			leased = true
			rec, _, ok := c.read(ctx, key, id)
			if !ok {
				return coopcache.Object{}, errRetry
			}
			changed = true
			return change(rec), nil
		})
		if leased || err != nil {
			return changed && c.succeeded(ctx, err) && obj.Version != 0
		}
		var rec record.Record
		if rec.Decode(obj.Value) != nil || rec.ID != id {
			return false
		}
		version = obj.Version
	}
	return false
}

// create stores an object under a key that can hold no other. In an array a
// Fetch calls the key's owners, where a Put would call every member.
func (c *Cache) create(ctx context.Context, key string, obj coopcache.Object) bool {
	obj, err := c.store.Fetch(ctx, key, func(context.Context, string) (coopcache.Object, error) { return obj, nil })
	return c.succeeded(ctx, err) && obj.Version != 0
}

// drop deletes the record under key, if it still has that ID.
func (c *Cache) drop(ctx context.Context, key string, id uint64) {
	ctx = context.WithoutCancel(ctx)
	if _, _, ok := c.read(ctx, key, id); ok {
		c.succeeded(ctx, c.store.Delete(ctx, key))
	}
}

// Fresh reports whether a GET of the URL with no header fields would be
// answered by a fresh stored response. It never asks the origin.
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
	if !s.usable || s.rec.Use(&q.directives, s.rec.Age(c.clock.Now())) != rfc.UseFresh {
		return false
	}
	if s.rec.ChunkSize == 0 {
		return true
	}
	_, err = c.store.Get(ctx, record.Subkey(q.key, record.ChunkMark, s.rec.ID, 0))
	return c.succeeded(ctx, err)
}
