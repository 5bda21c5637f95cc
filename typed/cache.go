package typed

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/pinned"
	"github.com/coopcache/coopcache/internal/quietlog"
	"github.com/coopcache/coopcache/internal/striped"
)

// A Cache holds values of one type under one name. It is safe for concurrent use.
//
// Each read decodes its own value, so a caller may change what it gets. The
// exception is a []byte, which is not copied and must not be changed.
type Cache[V any] struct {
	cfg           Config[V]
	batcher       coopcache.Batcher
	prefix        string // of its keys in cfg.Cache; no name's begins with another's
	generationKey string
	refresher     *refresher
	log           *quietlog.Logger
	closed        atomic.Bool
	counts        counts
}

// New returns a cache. It starts goroutines only to refresh values.
func New[V any](cfg Config[V]) (*Cache[V], error) {
	cfg, err := cfg.resolve()
	if err != nil {
		return nil, err
	}
	c := &Cache[V]{cfg: cfg, log: quietlog.New(cfg.Logger), prefix: "typed:" + strconv.Itoa(len(cfg.Name)) + ":" + cfg.Name + ":"}
	c.generationKey, c.counts.hits = pinned.Prefix+c.prefix, new(striped.Counter)
	if c.batcher, _ = cfg.Cache.(coopcache.Batcher); c.batcher == nil {
		c.batcher = keyByKey{cfg.Cache}
	}
	c.refresher = newRefresher(cfg.Clock, cfg.MaxRefreshes, cfg.RefreshTimeout, cfg.RefreshAfter, c.refresh)
	return c, nil
}

// Name returns Config.Name.
func (c *Cache[V]) Name() string { return c.cfg.Name }

// Get returns the key's value, and loads it if need be. Of the callers that want a
// key at once, on any node, one loads it and the others share the result. The
// error for an absent key is [coopcache.ErrNotFound].
func (c *Cache[V]) Get(ctx context.Context, key string) (v V, err error) {
	ctx, end := c.start(ctx, OpGet, 1)
	defer func() { end(err) }()
	q, err := c.newQuery(ctx)
	if err != nil {
		return v, err
	}
	r := read[V]{key: c.prefix + key}
	q.fetch(ctx, &r)
	if c.finish(ctx, &r); r.due {
		c.refreshLater(ctx, []dueKey{{r.key, r.stale}})
	}
	return r.value, r.err
}

// GetMany returns the values of the keys that are not absent. It makes one call of
// LoadMany for those that are neither cached nor being loaded by another caller. Keys
// may repeat. If some fail, it returns the values of the others beside the error.
func (c *Cache[V]) GetMany(ctx context.Context, keys []string) (found map[string]V, err error) {
	ctx, end := c.start(ctx, OpGetMany, len(keys))
	defer func() { end(err) }()
	found = make(map[string]V, len(keys))
	distinct := make([]string, 0, len(keys))
	for _, key := range keys {
		var zero V
		if found[key] = zero; len(found) > len(distinct) {
			distinct = append(distinct, key)
		}
	}
	q := query[V]{Cache: c}
	reads, open, err := q.lookUp(ctx, distinct)
	if err != nil {
		return nil, err
	}
	q.fetchMany(ctx, open)

	var due []dueKey
	var failures []error
	for i := range reads {
		r := &reads[i]
		if c.finish(ctx, r); r.due {
			due = append(due, dueKey{c.prefix + distinct[i], r.stale})
		}
		if r.err == nil {
			found[distinct[i]] = r.value
			continue
		}
		delete(found, distinct[i])
		failures = addFailure(failures, r.err)
	}
	c.refreshLater(ctx, due)
	return found, joinFailures(failures)
}

// addFailure keeps a few errors that differ, since a batch's keys mostly fail together.
func addFailure(failures []error, err error) []error {
	const most = 8
	if errors.Is(err, coopcache.ErrNotFound) || len(failures) == most || slices.ContainsFunc(failures, func(e error) bool { return e.Error() == err.Error() }) {
		return failures
	}
	return append(failures, err)
}

func joinFailures(failures []error) error {
	if len(failures) == 1 {
		return failures[0]
	}
	return errors.Join(failures...)
}

// Put replaces the key's value. Once it has returned nil, no read on any node returns an older one.
func (c *Cache[V]) Put(ctx context.Context, key string, v V) (err error) {
	ctx, end := c.start(ctx, OpPut, 1)
	defer func() { end(err) }()
	g, err := c.generation(ctx)
	if err != nil {
		return err
	}
	obj, err := c.encode(key, v, g.number)
	if err != nil {
		return err
	}
	return c.cfg.Cache.Put(ctx, c.prefix+key, obj)
}

// Delete removes the key's value, or the memory that it is absent. Once it has returned
// nil, no read on any node returns what was loaded or put before it began. So change the
// origin first.
func (c *Cache[V]) Delete(ctx context.Context, key string) (err error) {
	ctx, end := c.start(ctx, OpDelete, 1)
	defer func() { end(err) }()
	return c.remove(ctx, c.prefix+key)
}

// Clear is Delete for every key of this name, and costs as much as one. The old values
// keep their room until they are replaced, expire or are evicted.
func (c *Cache[V]) Clear(ctx context.Context) (err error) {
	ctx, end := c.start(ctx, OpClear, 0)
	defer func() { end(err) }()
	return c.remove(ctx, c.generationKey)
}

func (c *Cache[V]) remove(ctx context.Context, key string) error {
	if c.closed.Load() {
		return coopcache.ErrClosed
	}
	return c.cfg.Cache.Delete(ctx, key)
}

// Close cancels the background refreshes and waits for them. Later calls fail with
// [coopcache.ErrClosed]. It leaves Config.Cache open, with the values in it.
func (c *Cache[V]) Close() error {
	c.closed.Store(true)
	c.refresher.stop()
	return nil
}
