package store

import (
	"context"
	"errors"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/intake"
)

var _ coopcache.Batcher = (*Memory)(nil)

// A watch is how batches wait for a lease. They stay out of its queue, because a
// batch that was passed one lease while it waited for another could deadlock.
type watch struct {
	done    chan struct{}
	outcome outcome // set before done is closed
}

func (w *watch) end(out outcome) {
	if w != nil {
		w.outcome = out
		close(w.done)
	}
}

// A batchKey is a key of a batch that has no result yet.
type batchKey struct {
	key    string
	stale  uint64
	result *coopcache.Result

	alone bool   // it is to be loaded without a lease
	lease *lease // held by this batch
	watch *watch // of another's lease
}

// GetMany is Get for each key. See [coopcache.Batcher].
func (m *Memory) GetMany(ctx context.Context, keys []string) []coopcache.Result {
	results := make([]coopcache.Result, len(keys))
	for i, key := range keys {
		results[i].Object, results[i].Err = m.Get(ctx, key)
	}
	return results
}

// FetchMany is Refresh for each key, with one load for all that it finds missing. See [coopcache.Batcher].
func (m *Memory) FetchMany(ctx context.Context, keys []string, stale []uint64, load coopcache.BatchLoader) []coopcache.Result {
	results := make([]coopcache.Result, len(keys))
	var open []batchKey
	for i, key := range keys {
		if results[i].Err = coopcache.CheckSize(key, nil); results[i].Err == nil {
			open = append(open, batchKey{key: key, stale: intake.Stale(stale, i), result: &results[i]})
		}
	}
	for len(open) > 0 {
		mine, theirs := m.acquireMany(ctx, open)
		m.fillMany(ctx, mine, load)
		open = awaitMany(ctx, theirs)
	}
	return results
}

// acquireMany answers the hits, and divides the rest by who is to load them. It waits for no lease.
func (m *Memory) acquireMany(ctx context.Context, keys []batchKey) (mine, theirs []batchKey) {
	var missed []batchKey
	for _, k := range keys {
		if e := m.hit(k.key, k.stale); e != nil {
			k.result.Object = e.object()
			continue
		}
		if m.replacingNewerThan(k.key, k.stale) { // as in Refresh
			if obj, err := m.find(ctx, k.key, k.stale); err == nil {
				k.result.Object = obj
				continue
			}
		}
		missed = append(missed, k)
	}
	// One lock covers all, so that of two equal batches one loads everything.
	err := ctx.Err()
	if err == nil && !m.locked(func() {
		for _, k := range missed {
			switch l := m.leases[k.key]; {
			case k.alone:
				mine = append(mine, k)
			case l == nil:
				k.lease = &lease{stale: k.stale}
				m.leases[k.key], mine = k.lease, append(mine, k)
			default:
				if m.stats.Waits++; l.watch == nil {
					l.watch = &watch{done: make(chan struct{})}
				}
				k.watch = l.watch
				theirs = append(theirs, k)
			}
		}
	}) {
		err = coopcache.ErrClosed
	}
	for _, k := range missed {
		k.result.Err = err
	}
	return mine, theirs
}

// fillMany is fill for a batch.
func (m *Memory) fillMany(ctx context.Context, mine []batchKey, load coopcache.BatchLoader) {
	defer m.locked(func() {
		for _, k := range mine {
			if k.lease != nil {
				m.passLease(k.key, k.lease)
			}
		}
	})
	var missing []batchKey
	var keys []string
	for _, k := range mine {
		if !k.alone {
			if obj, err := m.find(ctx, k.key, k.stale); !errors.Is(err, coopcache.ErrNotFound) {
				k.result.Object, k.result.Err = m.share(ctx, k.key, k.lease, obj, err)
				continue
			}
		}
		missing, keys = append(missing, k), append(keys, k.key)
	}
	if len(keys) == 0 {
		return
	}
	m.locked(func() { m.stats.Loads++ })
	for i, r := range intake.LoadMany(ctx, keys, load) {
		switch k := missing[i]; {
		case k.alone && errors.Is(r.Err, coopcache.ErrPrivate):
			r.Err = nil
		case k.alone:
		case r.Err == nil:
			r.Object, r.Err = m.storeLoaded(ctx, k.key, k.stale, k.lease, r.Object)
		default:
			r.Object, r.Err = m.share(ctx, k.key, k.lease, r.Object, r.Err)
		}
		*missing[i].result = r
	}
}

// awaitMany waits for other callers' leases, and returns the keys that those left open.
func awaitMany(ctx context.Context, theirs []batchKey) (open []batchKey) {
	for _, k := range theirs {
		var out outcome
		select {
		case <-k.watch.done:
			out = k.watch.outcome
		case <-ctx.Done():
		}
		if out.verdict == answered && (out.err != nil || out.obj.Version > k.stale || out.obj.Tier == coopcache.TierOrigin) {
			k.result.Object, k.result.Err = out.obj, out.err
		} else {
			k.watch, k.alone = nil, out.verdict == private
			open = append(open, k)
		}
	}
	return open
}
