package sim

import (
	"context"
	"fmt"
	"reflect"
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
	overhead        int64
	evictions       int64

	// The library's own policies evict only entries that they were given, and then forget them.
	// So their victims need no look-up, and are used again. Another policy is held to neither.
	spare   []*directEntry
	foreign map[*policy.Entry]*directEntry // what another policy holds; nil under the library's

	// Entries tend to leave in the order that they came, and a queue's next victim is seldom in the
	// processor's cache. So each entry names one that came later, which is read ahead once the first has left.
	recent   [2 * batchSize]*directEntry
	inserted uint
	doomed   []*directEntry

	touched int // keeps the compiler from dropping reads that only fill the processor's cache
}

// A directEntry is one object in a directCache.
type directEntry struct {
	policy.Entry // first, so that a pointer to it is a pointer to the whole
	object       int
	later        *directEntry // only a hint: either may have left, and be in use again
}

// isDirect reports whether a run needs no more than a directCache.
func (c Config) isDirect() bool {
	_, serve := c.Scheme.(Serve)
	single, ok := c.Scheme.(Single)
	return (serve || ok && single.Disk == Disk{}) && len(c.Events) == 0 && c.ChurnEvery == 0
}

func newDirectCache(w *world) (*directCache, error) {
	factory := w.storeConfig(w.cfg.MaxBytes).Policy
	if factory == nil {
		factory = policy.S3FIFO
	}
	c := &directCache{
		policy: factory(w.cfg.MaxBytes), held: make([]*directEntry, w.workload.objects.len()),
		maxBytes: w.cfg.MaxBytes, overhead: w.cfg.Overhead,
	}
	if c.policy == nil {
		return nil, configError("the Policy function returned nil")
	}
	c.hit = c.policy.Hit
	if concurrent, ok := c.policy.(policy.Concurrent); ok {
		c.hit = concurrent.ConcurrentHit
	}
	c.admitter, _ = c.policy.(policy.Admitter)
	kind := reflect.TypeOf(c.policy)
	if kind.Kind() != reflect.Pointer || kind.Elem().PkgPath() != reflect.TypeFor[policy.Entry]().PkgPath() {
		c.foreign = map[*policy.Entry]*directEntry{}
	}
	return c, nil
}

// use reports whether an object is held, and notes the hit.
func (c *directCache) use(object int) bool {
	e := c.held[object]
	if e != nil {
		c.hit(&e.Entry)
	}
	return e != nil
}

func (c *directCache) request(object int, key string, size int64) (hit bool, hitBytes int64, err error) {
	if c.use(object) {
		return true, size, nil
	}
	return false, 0, c.insert(object, key, size+c.overhead)
}

func (c *directCache) newEntry() *directEntry {
	last := len(c.spare) - 1
	if last < 0 {
		return new(directEntry)
	}
	e := c.spare[last]
	*e, c.spare = directEntry{}, c.spare[:last]
	return e
}

func (c *directCache) insert(object int, key string, size int64) error {
	e := c.newEntry()
	e.Key, e.Size, e.object = key, size, object
	if size > c.maxBytes || c.admitter != nil && !c.admitter.Admit(&e.Entry) {
		c.evictions++
		return nil
	}
	for size > c.maxBytes-c.bytes {
		victim := c.evict()
		if victim == nil {
			return fmt.Errorf("sim: policy %T evicted nothing, or an entry that it does not hold; cachetest.TestPolicy can say more", c.policy)
		}
		c.held[victim.object] = nil
		c.bytes -= victim.Size
		c.evictions++
	}
	if c.foreign != nil {
		c.foreign[&e.Entry] = e
	} else {
		earlier := &c.recent[c.inserted%uint(len(c.recent))]
		if *earlier != nil {
			(*earlier).later = e
		}
		*earlier, c.inserted = e, c.inserted+1
	}
	c.policy.Add(&e.Entry)
	c.held[object] = e
	c.bytes += size
	return nil
}

// evict returns nil unless the policy gives up an entry that it holds.
func (c *directCache) evict() *directEntry {
	e := c.policy.Evict()
	if c.foreign != nil {
		victim := c.foreign[e]
		delete(c.foreign, e)
		return victim
	}
	victim := (*directEntry)(unsafe.Pointer(e))
	if c.spare = append(c.spare, victim); victim.later != nil {
		c.doomed = append(c.doomed, victim.later)
	}
	return victim
}

// A requestFunc answers a request, and says whether all of it hit, and how many of its bytes.
type requestFunc func(object int, key string, size int64) (hit bool, hitBytes int64, err error)

// runDirect is run for a Config that isDirect.
func (r *replay) runDirect(ctx context.Context) error {
	c, err := newDirectCache(r.world)
	if err != nil {
		return err
	}
	answer := c.request
	if _, serve := r.cfg.Scheme.(Serve); serve {
		if r.oracle != nil {
			return configError("Belady knows nothing of chunks, so it cannot run in the scheme serve; want any other policy")
		}
		answer = newServedCache(c).request
	}
	for batch, err := range r.workload.batches(ctx) {
		if err == nil {
			err = r.serveDirect(c, answer, batch)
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
	if res.Hits > 0 || res.HitBytes > 0 {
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

func (r *replay) serveDirect(c *directCache, answer requestFunc, batch []request) error {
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
	for _, e := range c.doomed {
		if c.held[e.object] != nil {
			c.touched++
		}
	}
	c.doomed = c.doomed[:0]
	for i, req := range batch {
		key, size := objects.keyOf(&rows[i]), stubbedSize(rows[i].stub[:])
		if r.oracle != nil {
			r.oracle.advance(r.done, key)
		}
		hit, hitBytes, err := answer(req.object, key, size)
		if err != nil {
			return err
		}
		r.count(hit, hitBytes)
		if r.done++; !hit && r.cfg.Latency.OriginRate > 0 {
			r.latency.add(r.originTime(size-hitBytes), false, 1)
		}
	}
	return nil
}
