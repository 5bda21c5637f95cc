package httpcache

import (
	"context"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// enlist notes a slot's variant in its index, and drops the oldest past the
// limit. It reports false if the index has gone, and so the variant is of no use.
func (c *Cache) enlist(ctx context.Context, urlKey string, s *slot) bool {
	const size = len(rfc.Digest{})
	listed := func(index record.Record) bool {
		for d := range slices.Chunk(index.Variants, size) {
			if rfc.Digest(d) == s.digest {
				return true
			}
		}
		return false
	}
	index, version, ok := c.read(ctx, urlKey, s.indexID)
	if !ok || listed(index) {
		return ok
	}
	var dropped []byte
	ok = c.swap(ctx, urlKey, s.indexID, version, func(index record.Record) coopcache.Object {
		if !listed(index) {
			all := slices.Concat(index.Variants, s.digest[:])
			over := max(len(all)-c.cfg.MaxVariants*size, 0)
			dropped, index.Variants = all[:over], all[over:]
		}
		return index.Object()
	})
	if ok {
		for d := range slices.Chunk(dropped, size) {
			c.counts.variantsDropped.Add(1)
			c.succeeded(ctx, c.store.Delete(ctx, record.VariantKey(urlKey, s.indexID, rfc.Digest(d))))
		}
	}
	return ok
}
