package httpcache

import (
	"bytes"
	"context"
	"net/http"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/purge"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/storage"
)

// A draft is a response on its way to becoming a record.
type draft struct {
	record.Record
	own  field.Block // the fields for the client that fetched it, with those that are not stored
	vary []string
	tags []string
	note record.Note
}

func (d *draft) forClient() record.Record {
	rec := d.Record
	rec.Fields = d.own
	return rec
}

func (f *fetch) chunkSize() int64 { return f.c.cfg.ChunkBytes - record.ChunkHeaderBytes }

// admit describes a response whose body has that length, and reports whether it may be stored.
func (f *fetch) admit(h rfc.Head, length int64) (draft, bool) {
	rules := *f.q.rules
	rules.StaleIfError = max(f.policy.StaleIfError, 0)
	cand, ok := rules.Admit(f.q.r, h)
	d := draft{Record: record.Record{Kind: record.KindResponse, Response: cand.Response}, own: cand.Own, vary: cand.Vary, tags: cand.Tags}
	d.Length, d.ChunkSize = length, f.chunkSize()
	if !ok || f.policy.MaxObjectBytes > 0 && length > f.policy.MaxObjectBytes && f.q.r.Method != http.MethodHead {
		return d, false
	}
	d.ID, d.note = f.c.store.NewID(), record.Note{Stamp: f.stamp, Keep: f.c.cfg.StaleIfUnreachable}
	for _, group := range cand.Groups {
		d.tags = append(d.tags, group, purge.Group(field.LowerASCII(f.q.target().Host), group))
	}
	return d, true
}

// bind completes a draft with its note and the tokens of its tags. It reports false
// if one of those may have been purged during the fetch.
func (f *fetch) bind(d *draft) (unpurged bool) {
	d.SetNote(d.note)
	d.Tokens, unpurged = f.c.tags.Bind(f.scope.Ctx, f.watch, d.tags)
	if f.alias.Tag != "" {
		d.Tokens, unpurged = f.alias.Append(d.Tokens), unpurged && f.alias.Token != 0
	}
	return unpurged
}

// A placement is where a response went.
type placement struct {
	key     string
	stored  bool
	version uint64 // of the slot, if that was written
}

// vary returns the fields that choose a response among the URL's. Much middleware
// names Accept-Encoding only when it compresses, and its plain response must not
// take the place of the compressed one for every client.
func (f *fetch) vary(d *draft) []byte {
	if f.s.indexID != 0 && bytes.Equal(f.s.vary, rfc.EncodeVary(append(d.vary, "Accept-Encoding"))) {
		return f.s.vary
	}
	return rfc.EncodeVary(d.vary)
}

// keepsVariants reports whether the URL's other variants would outlast storing d.
func (f *fetch) keepsVariants(d *draft) bool {
	return f.s.indexID == 0 || bytes.Equal(f.vary(d), f.s.vary)
}

// place stores a response where requests will find it, and ends the lease.
func (f *fetch) place(d *draft) (at placement) {
	c, q, s, ctx := f.c, &f.q, &f.s, f.scope.Ctx
	defer f.lease.Release(storage.ErrLookAgain)
	obj, vary := d.Object(), f.vary(d)
	sameIndex := s.indexID != 0 && bytes.Equal(vary, s.vary)
	at.key = q.key
	switch {
	case sameIndex:
		if at.key = s.key; !c.enlist(ctx, q.key, s) {
			return at
		}
	case len(vary) > 0 || q.partition != "":
		// No one can find this variant unless its new index is stored, so it undoes no purge.
		digest := q.selector().Digest(vary)
		index := record.Record{Kind: record.KindIndex, ID: c.store.NewID(), Vary: vary, Variants: digest[:]}
		if at.key = record.VariantKey(q.key, index.ID, digest); !c.store.PutIfAbsent(ctx, at.key, obj) {
			f.lease.Release(storage.ErrGoAlone)
			return at
		}
		obj = index.Object()
	}
	if s.indexID == 0 || sameIndex {
		at.version = f.commit(obj)
		at.stored = at.version != 0
	} else {
		// The origin has changed its Vary, so the old index goes, with all its variants.
		at.stored = c.store.Swap(ctx, q.key, s.indexID, s.indexVersion, func(record.Record) coopcache.Object { return obj })
	}
	if at.stored {
		c.pool.Counts.Stored.Add(1)
	}
	return at
}

// commit writes the slot, and returns a version that is zero if it could not.
// Without a lease, it writes only over the record that the lookup saw.
func (f *fetch) commit(obj coopcache.Object) uint64 {
	s := &f.s
	if f.lease != nil {
		return f.lease.Commit(obj)
	}
	if s.rec.Kind == record.KindNone || f.relief != nil || // the overdue fetch has the lease
		!f.c.store.Swap(f.scope.Ctx, s.key, s.rec.ID, s.version, func(record.Record) coopcache.Object { return obj }) {
		return 0
	}
	return s.version
}

// markPass leaves a pass marker in the slot, unless a recent one is there, and
// ends the lease. It returns what commit does.
func (f *fetch) markPass() uint64 {
	defer f.lease.Release(storage.ErrGoAlone)
	s := &f.s
	id, now := s.rec.ID, f.c.pool.Clock.Now()
	switch {
	case s.rec.Kind != record.KindPass:
		id = f.c.store.NewID()
	case now.Sub(s.rec.Received) < record.PassLifetime/2:
		return 0
	}
	if s.indexID != 0 && !f.c.enlist(f.scope.Ctx, f.q.key, s) {
		return 0
	}
	return f.commit(record.PassMarker(id, now))
}

// enlist notes a slot's variant in its index, and drops the oldest past the
// limit. It reports false if the index has gone, and so the variant is of no use.
func (c *Cache) enlist(ctx context.Context, urlKey string, s *slot) bool {
	const size = len(rfc.Digest{})
	index, version, ok := c.store.Read(ctx, urlKey, s.indexID)
	if !ok || lists(index.Variants, s.digest) {
		return ok
	}
	var dropped []byte
	ok = c.store.Swap(ctx, urlKey, s.indexID, version, func(index record.Record) coopcache.Object {
		if !lists(index.Variants, s.digest) {
			all := slices.Concat(index.Variants, s.digest[:])
			over := max(len(all)-c.cfg.MaxVariants*size, 0)
			dropped, index.Variants = all[:over], all[over:]
		}
		return index.Object()
	})
	if ok {
		for d := range slices.Chunk(dropped, size) {
			c.pool.Counts.VariantsDropped.Add(1)
			_ = c.store.Delete(ctx, record.VariantKey(urlKey, s.indexID, rfc.Digest(d))) // if this fails, it is evicted in time
		}
	}
	return ok
}
