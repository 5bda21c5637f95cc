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
	touched         int // keeps the compiler from dropping reads that only fill the processor's cache
}

// A directEntry is never used twice, since a policy may hold on to one that has left.
type directEntry struct {
	policy.Entry // first, so that a pointer to it is a pointer to the whole
	object       int
	holder       *directCache // nil once it has left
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
	c := &directCache{policy: factory(w.cfg.MaxBytes), held: make([]*directEntry, w.workload.objects.len()), maxBytes: w.cfg.MaxBytes}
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
	e := &directEntry{policy.Entry{Key: key, Size: size}, object, c}
	if size > c.maxBytes || c.admitter != nil && !c.admitter.Admit(&e.Entry) {
		c.evictions++
		return nil
	}
	for size > c.maxBytes-c.bytes {
		// Finding the victim by its key would cost as much as all the rest.
		victim := (*directEntry)(unsafe.Pointer(c.policy.Evict()))
		if victim == nil || victim.holder != c {
			return fmt.Errorf("sim: policy %T evicted nothing, or an entry that it does not hold; cachetest.TestPolicy can say more", c.policy)
		}
		c.held[victim.object], victim.holder = nil, nil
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
		if r.done%checkEvery == 0 {
			r.cfg.OnProgress(checkEvery)
		}
	}
	r.cfg.OnProgress(r.done % checkEvery)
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
	objects := &r.workload.objects
	// The reads of these two loops wait for main memory together. In the last they would wait one by one.
	var rows [batchSize]objectRow
	var entries [batchSize]*directEntry
	for i, req := range batch {
		rows[i], entries[i] = *objects.rows.At(req.object), c.held[req.object]
	}
	for _, e := range entries[:len(batch)] {
		if e != nil {
			c.touched += e.object
		}
	}
	for i, req := range batch {
		key, size := objects.keyOf(&rows[i]), stubbedSize(rows[i].stub[:])
		if r.oracle != nil {
			r.oracle.advance(r.done, key)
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
		if err := c.insert(req.object, key, r.cfg.storedSize(key, size)); err != nil {
			return err
		}
	}
	return nil
}
