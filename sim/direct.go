package sim

import (
	"context"
	"fmt"
	"unsafe"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store/policy"
)

// A directCache is one cache with nothing but its policy. It makes the calls that
// a store.Memory would, in the same order, but finds objects by their numbers
// and takes no lock. TestDirectReplayCountsWhatTheStoreCounts holds the two together.
type directCache struct {
	policy          policy.Policy
	hit             func(*policy.Entry)
	admitter        policy.Admitter // nil if the policy is none
	held            []*directEntry  // by object
	maxBytes, bytes int64
	evictions       int64
}

// A directEntry is never used twice, since a policy may hold on to one that has left.
type directEntry struct {
	policy.Entry // first, so that a pointer to it is a pointer to the whole
	object       int
}

// isDirect reports whether a run needs no more than a directCache.
func (c Config) isDirect() bool {
	single, ok := c.Scheme.(Single)
	return ok && single.Disk == Disk{} && len(c.Events) == 0 && c.ChurnEvery == 0
}

func newDirectCache(w *world) (*directCache, error) {
	factory := w.storeConfig(w.cfg.MaxBytes).Policy
	if factory == nil {
		factory = policy.S3FIFO
	}
	c := &directCache{policy: factory(w.cfg.MaxBytes), held: make([]*directEntry, len(w.workload.keys)), maxBytes: w.cfg.MaxBytes}
	if c.policy == nil {
		return nil, configError("the Policy function returned nil")
	}
	c.hit = c.policy.Hit
	if concurrent, ok := c.policy.(policy.Concurrent); ok {
		c.hit = concurrent.ConcurrentHit
	}
	c.admitter, _ = c.policy.(policy.Admitter)
	return c, nil
}

func (c *directCache) insert(object int, key string, size int64) error {
	e := &directEntry{policy.Entry{Key: key, Size: size}, object}
	if size > c.maxBytes || c.admitter != nil && !c.admitter.Admit(&e.Entry) {
		c.evictions++
		return nil
	}
	for size > c.maxBytes-c.bytes {
		// Finding the victim by its key would cost as much as all the rest.
		victim := (*directEntry)(unsafe.Pointer(c.policy.Evict()))
		if victim == nil || uint(victim.object) >= uint(len(c.held)) || c.held[victim.object] != victim {
			return fmt.Errorf("sim: policy %T evicted nothing, or an entry that it does not hold; cachetest.TestPolicy can say more", c.policy)
		}
		c.held[victim.object] = nil
		c.bytes -= victim.Size
		c.evictions++
	}
	c.policy.Add(&e.Entry)
	c.held[object] = e
	c.bytes += size
	return nil
}

// runDirect is run for a Config that isDirect.
func (r *replay) runDirect(ctx context.Context) error {
	c, err := newDirectCache(r.world)
	if err != nil {
		return err
	}
	for batch, err := range r.workload.batches(ctx) {
		if err == nil {
			err = r.serveDirect(c, batch)
		}
		if err != nil {
			return err
		}
		r.cfg.OnProgress(int64(len(batch)))
	}
	res := &r.result
	misses := res.Requests - res.Hits
	res.Tiers[coopcache.TierOrigin] = Traffic{misses, res.Bytes - res.HitBytes}
	if res.Hits > 0 {
		res.Tiers[coopcache.TierMemory] = Traffic{res.Hits, res.HitBytes}
		r.latency.add(0, true, res.Hits)
	}
	if r.cfg.Latency.OriginRate == 0 {
		r.latency.add(r.cfg.Latency.Origin, false, misses)
	}
	r.counters["evictions"] = c.evictions
	proxy := &r.add("proxy", nil).load
	proxy.Up, proxy.Requests, proxy.StoredBytes = true, res.Requests, c.bytes
	return nil
}

func (r *replay) serveDirect(c *directCache, batch []request) error {
	w := r.workload
	for _, req := range batch {
		size := w.size(req.object)
		if r.oracle != nil {
			r.oracle.advance(r.done, w.keys[req.object])
		}
		e := c.held[req.object]
		r.count(e != nil, size)
		r.done++
		if e != nil {
			c.hit(&e.Entry)
			continue
		}
		if r.cfg.Latency.OriginRate > 0 {
			r.latency.add(r.originTime(size), false, 1)
		}
		key := w.keys[req.object]
		if err := c.insert(req.object, key, r.cfg.storedSize(key, size)); err != nil {
			return err
		}
	}
	return nil
}
