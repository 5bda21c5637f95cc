package typed

import (
	"context"
	"fmt"
	"maps"
	"runtime/debug"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

const (
	maxDueKeys    = 1 << 14 // queued, being refreshed, or pausing after a failure
	maxRetryPause = 10 * time.Second
)

// A dueKey is a key, with its prefix, and the version that is to be replaced.
type dueKey struct {
	key     string
	version uint64
}

// A job is the keys that one read found due.
type job struct {
	ctx  context.Context // the read's, for its values
	keys []dueKey
}

// A refresher runs jobs on a bounded number of goroutines, which end when the queue is empty.
// It keeps one node from asking twice for a key; the key's lease does that between nodes.
type refresher struct {
	clock      coopcache.Clock
	maxWorkers int
	timeout    time.Duration
	retryPause time.Duration
	refresh    func(context.Context, []dueKey) (failed map[string]bool)
	group      *loop.Group

	mu      sync.Mutex
	queue   []job
	workers int
	taken   map[string]time.Time // zero while queued or running; after a failure, the end of the pause
	sweepAt time.Time
}

func newRefresher(clock coopcache.Clock, workers int, timeout, period time.Duration, refresh func(context.Context, []dueKey) map[string]bool) *refresher {
	return &refresher{
		clock: clock, maxWorkers: workers, timeout: timeout, retryPause: min(period/10, maxRetryPause),
		refresh: refresh, group: loop.NewGroup(clock), taken: map[string]time.Time{},
	}
}

// add queues the keys that are not taken, and returns how many found no room.
func (f *refresher) add(ctx context.Context, keys []dueKey) (dropped int) {
	now := f.clock.Now()
	over := func(_ string, until time.Time) bool { return !until.IsZero() && !now.Before(until) }
	f.mu.Lock()
	defer f.mu.Unlock()
	if !now.Before(f.sweepAt) {
		maps.DeleteFunc(f.taken, over)
		f.sweepAt = now.Add(f.retryPause)
	}
	var accepted []dueKey
	for _, k := range keys {
		switch until, taken := f.taken[k.key]; {
		case taken && !over(k.key, until):
		case !taken && len(f.taken) >= maxDueKeys:
			dropped++
		default:
			f.taken[k.key], accepted = time.Time{}, append(accepted, k)
		}
	}
	if len(accepted) > 0 {
		f.queue = append(f.queue, job{ctx, accepted})
		if f.workers < f.maxWorkers && f.group.Go(f.work) {
			f.workers++
		}
	}
	return dropped
}

func (f *refresher) work(life context.Context) {
	for j, ok := f.next(life); ok; j, ok = f.next(life) {
		ctx, cancel := loop.WithTimeout(context.WithoutCancel(j.ctx), f.clock, f.timeout)
		forget := context.AfterFunc(life, cancel)
		failed := f.refresh(ctx, j.keys)
		forget()
		cancel()
		f.release(j.keys, failed)
	}
}

// next takes a job from the queue. If there is none the worker must end.
func (f *refresher) next(life context.Context) (j job, ok bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.queue) == 0 || life.Err() != nil {
		f.queue = nil
		f.workers--
		return j, false
	}
	j, f.queue[0] = f.queue[0], job{}
	f.queue = f.queue[1:]
	return j, true
}

func (f *refresher) release(keys []dueKey, failed map[string]bool) {
	until := f.clock.Now().Add(f.retryPause)
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, k := range keys {
		if failed[k.key] {
			f.taken[k.key] = until
		} else {
			delete(f.taken, k.key)
		}
	}
}

func (f *refresher) stop() { f.group.Stop() }

func (c *Cache[V]) refreshLater(ctx context.Context, keys []dueKey) {
	if len(keys) > 0 {
		if dropped := c.refresher.add(ctx, keys); dropped > 0 {
			c.counts.refreshesDropped.Add(int64(dropped))
		}
	}
}

// refresh is the work of one job. It returns the keys that still have their old value.
func (c *Cache[V]) refresh(ctx context.Context, keys []dueKey) (unchanged map[string]bool) {
	ctx, end := c.start(ctx, OpRefresh, len(keys))
	c.counts.refreshes.Add(int64(len(keys)))
	reads := make([]*read[V], len(keys))
	for i, k := range keys {
		reads[i] = &read[V]{key: k.key, stale: k.version, hasOld: true}
	}
	err := c.refreshReads(ctx, reads)
	unchanged = map[string]bool{}
	for i, r := range reads {
		if !r.done || failed(r.err) {
			c.counts.refreshErrors.Add(1)
			if err == nil {
				err = r.err
			}
		}
		unchanged[r.key] = r.stale == keys[i].version
	}
	if end(err); err != nil && !c.closed.Load() {
		c.log.Warn("a background refresh failed", "cache", c.cfg.Name, "error", err)
	}
	return unchanged
}

// refreshReads turns a loader's panic into an error, since no caller is there to recover it.
func (c *Cache[V]) refreshReads(ctx context.Context, reads []*read[V]) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: %v\n%s", errPanicked, cause, debug.Stack())
		}
	}()
	q, err := c.newQuery(ctx)
	if err != nil {
		return err
	}
	if len(reads) == 1 {
		q.fetch(ctx, reads[0])
	} else {
		q.fetchMany(ctx, reads)
	}
	return nil
}
