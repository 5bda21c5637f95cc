package typed

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/coopcache/coopcache"
)

// maxTries bounds how often a read shares another caller's load and cannot use the result,
// as when nodes differ in their type for a name. After that it loads for itself alone.
const maxTries = 3

// A read is one key on its way to an answer.
type read[V any] struct {
	key   string // with the prefix; lookUp leaves it out of a read that it has answered
	stale uint64 // the highest version that it has found wanting
	tries int

	hasOld  bool // a value is stored that is past its TTL or due for a refresh
	loaded  bool // its own loader has run
	doubted bool // it has refused another loader's word that the key is absent
	missed  bool // it has waited for a loader

	done  bool
	due   bool // the answer should be refreshed
	value V    // the answer, or else the value past its TTL
	err   error
}

// A query is the reads of one call, which share a reading of the generation.
type query[V any] struct {
	*Cache[V]
	current   generation
	rechecked bool // current was read again after the objects in hand
}

func (c *Cache[V]) newQuery(ctx context.Context) (query[V], error) {
	g, err := c.generation(ctx)
	return query[V]{Cache: c, current: g}, err
}

// fetch answers one read.
func (q *query[V]) fetch(ctx context.Context, r *read[V]) {
	load := func(ctx context.Context, key string) (coopcache.Object, error) {
		r.loaded = true
		return q.load(ctx, key, q.current.number)
	}
	for ; !r.done; r.tries++ {
		var got coopcache.Result
		switch {
		case r.tries >= maxTries:
			got.Object, got.Err = load(ctx, r.key)
		case r.stale == 0:
			got.Object, got.Err = q.cfg.Cache.Fetch(ctx, r.key, load)
		default:
			got.Object, got.Err = q.cfg.Cache.Refresh(ctx, r.key, r.stale, load)
		}
		q.rechecked = false
		q.take(ctx, r, &got)
	}
}

// lookUp returns a read for each key, and apart those that need a loader. Were it to load
// the missing keys as it went, those that it finds outdated would need a second load.
func (q *query[V]) lookUp(ctx context.Context, keys []string) (reads []read[V], open []*read[V], err error) {
	if q.closed.Load() {
		return nil, nil, coopcache.ErrClosed
	}
	// The generation comes with the values, which saves a call where this node keeps no copy of it.
	results := q.batcher.GetMany(ctx, append(withPrefix(q.prefix, keys), q.generationKey))
	var ok bool
	if last := results[len(keys)]; last.Err == nil {
		q.current, ok = generationOf(last.Object)
	}
	if !ok {
		if q.current, err = q.generation(ctx); err != nil {
			return nil, nil, err
		}
	}
	reads = make([]read[V], len(keys))
	for i := range reads {
		r := &reads[i]
		if results[i].Err == nil {
			q.take(ctx, r, &results[i])
		}
		if !r.done {
			r.key, open = q.prefix+keys[i], append(open, r)
		}
	}
	return reads, open, nil
}

// withPrefix cuts all its keys from one string, so they are for reading and not for storing.
func withPrefix(prefix string, keys []string) []string {
	size := len(prefix) * len(keys)
	for _, key := range keys {
		size += len(key)
	}
	var all strings.Builder
	all.Grow(size)
	prefixed := make([]string, len(keys), len(keys)+1)
	for i, key := range keys {
		from := all.Len()
		all.WriteString(prefix)
		all.WriteString(key)
		prefixed[i] = all.String()[from:]
	}
	return prefixed
}

// fetchMany answers reads of distinct keys.
func (q *query[V]) fetchMany(ctx context.Context, reads []*read[V]) {
	if q.cfg.LoadMany == nil {
		// Each key has its own lease, so a slow one delays no other, and Load may read other keys.
		inParallel(len(reads), func(i int) {
			own := *q
			own.fetch(ctx, reads[i])
		})
		return
	}
	for open := range slices.Chunk(reads, q.cfg.MaxBatch) {
		for try := 0; len(open) > 0; try++ {
			q.fetchBatch(ctx, open, try >= maxTries)
			open = slices.DeleteFunc(slices.Clone(open), func(r *read[V]) bool { return r.done })
		}
	}
}

func (q *query[V]) fetchBatch(ctx context.Context, reads []*read[V], alone bool) {
	keys, stale, byKey := make([]string, len(reads)), make([]uint64, len(reads)), make(map[string]*read[V], len(reads))
	for i, r := range reads {
		keys[i], stale[i], byKey[r.key] = r.key, r.stale, r
	}
	load := func(ctx context.Context, keys []string) []coopcache.Result {
		for _, key := range keys {
			byKey[key].loaded = true
		}
		return q.loadMany(ctx, keys, q.current.number)
	}
	var results []coopcache.Result
	if alone {
		results = load(ctx, keys)
	} else {
		results = q.batcher.FetchMany(ctx, keys, stale, load)
	}
	q.rechecked = false
	for i, r := range reads {
		q.take(ctx, r, &results[i])
	}
}

// take judges what the underlying cache gave a read. If that will not do, the
// read stays open and asks next for a later version.
func (q *query[V]) take(ctx context.Context, r *read[V], got *coopcache.Result) {
	obj := &got.Object
	r.missed = r.missed || r.loaded || got.Err != nil || obj.Tier == coopcache.TierOrigin
	if got.Err != nil && !errors.Is(got.Err, coopcache.ErrPrivate) {
		q.takeError(ctx, r, got.Err)
		return
	}
	r.stale = max(r.stale, obj.Version)

	e, data, err := parseEntry(obj.Value)
	if err == nil && !r.loaded && !q.isCurrent(ctx, e.generation, obj) {
		r.hasOld = false
		return
	}
	var v V
	if err == nil && !e.absent {
		v, err = q.cfg.Codec.Decode(data)
	}
	if err != nil {
		q.counts.decodeErrors.Add(1)
		if r.loaded {
			r.done, r.err = true, fmt.Errorf("typed: the codec of %q cannot decode what it encoded: %w", q.cfg.Name, err)
		}
		return
	}

	r.value, r.done = v, true
	if e.absent {
		r.err = coopcache.ErrNotFound
	}
	if !r.loaded && (!e.staleAt.IsZero() || !e.refreshAt.IsZero()) {
		now := q.cfg.Clock.Now()
		if !e.staleAt.IsZero() && !now.Before(e.staleAt) {
			r.done, r.hasOld, r.err = false, !e.absent, nil
		}
		r.due = r.done && q.cfg.RefreshAfter > 0 && !e.refreshAt.IsZero() && !now.Before(e.refreshAt)
	}
}

func (q *query[V]) takeError(ctx context.Context, r *read[V], err error) {
	switch {
	case !errors.Is(err, coopcache.ErrNotFound):
		r.done, r.err = true, err
		return
	case r.loaded && r.hasOld:
		// Nothing was stored over the old value, which would go on being served.
		_ = q.remove(ctx, r.key) // after a failure the next refresh tries again
	case !r.loaded && !r.doubted && q.current.stored && !strings.HasSuffix(err.Error(), absentError(q.current.number).Error()):
		// The load that this read shared may be older than a Clear. The next cannot be.
		r.doubted, r.hasOld = true, false
		return
	}
	r.done, r.err = true, coopcache.ErrNotFound
}

// isCurrent reports whether no Clear has outdated an object of the given generation.
func (q *query[V]) isCurrent(ctx context.Context, number uint64, obj *coopcache.Object) bool {
	if number == q.current.number {
		return true
	}
	// A node that is cut off stores nothing, so each of its callers has a generation of its
	// own. They still share loads, whose age the underlying cache bounds as it does for Delete.
	if !q.current.stored && obj.Version == 0 {
		return true
	}
	// The object may be the newer of the two, and then must not be replaced.
	if !q.rechecked {
		q.rechecked = true
		if g, err := q.generation(ctx); err == nil {
			q.current = g
		}
	}
	return number == q.current.number
}

// finish counts a caller's read, and lets an expired value cover for a failure.
func (c *Cache[V]) finish(ctx context.Context, r *read[V]) {
	if !r.missed {
		c.counts.hits.Inc()
		return
	}
	c.counts.misses.Add(1)
	if r.err == nil {
		return
	}
	if r.hasOld && !errors.Is(r.err, coopcache.ErrNotFound) && !errors.Is(ctx.Err(), context.Canceled) {
		c.counts.stale.Add(1)
		c.log.Warn("a load failed, so an expired value is served", "cache", c.cfg.Name, "error", r.err)
		r.err = nil
		return
	}
	var zero V
	r.value = zero
}
