package p2p

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/internal/intake"
	"github.com/coopcache/coopcache/store"
)

// copies is a client's own cache, with the fetches that are under way to fill it.
type copies struct {
	floors  *floors
	evicted func(id dht.ID, l label) // runs under mu

	mu      sync.RWMutex
	memory  *store.Memory // has no tiers, so no call of it waits
	labels  map[string]label
	flights map[string]*flight
	closed  bool

	goneMu sync.Mutex
	gone   []string // keys that memory has let go of, and that still have labels
}

// A label is what an object in memory needs to be an item again.
type label struct {
	version           uint64
	expires, deadline time.Time
	signature         []byte
	keeper            string // that lists this client as a delegate; empty if none does
}

// A flight is the one fetch of a key that a client has under way.
type flight struct {
	loading atomic.Uint64 // the version of its load, once the loader is running
	done    chan struct{}
	outcome // set before done is closed
}

type outcome struct {
	verdict verdict
	obj     coopcache.Object
	err     error
}

type verdict uint8

const (
	again    verdict = iota // the flight was voided or abandoned
	answered                // here is its result
	private                 // load for yourself
)

func newCopies(cfg Config, f *floors, evicted func(dht.ID, label)) (c *copies, err error) {
	c = &copies{floors: f, evicted: evicted, labels: map[string]label{}, flights: map[string]*flight{}}
	c.memory, err = store.NewMemory(store.Config{MaxBytes: cfg.MaxBytes, Policy: cfg.Policy, Size: cfg.Size, Clock: cfg.Clock, OnEvict: c.onEvict})
	return c, err
}

// onEvict leaves the labels to sweep: a read that finds an expired object calls it too, under the shared lock.
func (c *copies) onEvict(key string, _ coopcache.Object) {
	c.goneMu.Lock()
	defer c.goneMu.Unlock()
	c.gone = append(c.gone, key)
}

// sweepLocked removes the labels of what has left memory.
func (c *copies) sweepLocked() {
	c.goneMu.Lock()
	gone := c.gone
	c.gone = nil
	c.goneMu.Unlock()
	for _, key := range gone {
		if l := c.labels[key]; l.keeper != "" {
			c.evicted(dht.Hash(key), l)
		}
		delete(c.labels, key)
	}
}

// get returns the key's item, if that is alive and newer than stale.
func (c *copies) get(key string, stale uint64) (item, bool) {
	it, err := c.read(key, stale)
	if err != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.sweepLocked()
		return item{}, false
	}
	return it, it.version > stale
}

// read returns the zero item if the key has no label above stale, and an error if its object has expired.
func (c *copies) read(key string, stale uint64) (item, error) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	l := c.labels[key]
	if l.version <= stale {
		return item{}, nil
	}
	obj, err := c.memory.Get(context.Background(), key)
	return item{obj.Value, l.version, l.expires, l.deadline, l.signature}, err
}

// version returns what a write must pass: the key's copy, and a load that may land before the write is applied.
func (c *copies) version(key string) uint64 {
	c.mu.RLock()
	defer c.mu.RUnlock()
	version := c.labels[key].version
	if f := c.flights[key]; f != nil {
		return max(version, f.loading.Load())
	}
	return version
}

// keep stores an item, unless a newer one or a write has overtaken it.
func (c *copies) keep(key string, id dht.ID, it item, keeper string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.keepLocked(key, id, it, keeper)
}

func (c *copies) keepLocked(key string, id dht.ID, it item, keeper string) {
	// To the store, a keeper's deadline of zero would mean never.
	if c.closed || it.version <= c.floors.of(id) || it.version > maxVersion || it.deadline.IsZero() {
		return
	}
	if c.labels[key].version > it.version {
		if _, err := c.memory.Get(context.Background(), key); err == nil {
			return
		}
	}
	c.sweepLocked() // or a later sweep would take the new label
	key, it.value = strings.Clone(key), intake.Trim(it.value)
	c.labels[key] = label{it.version, it.expires, it.deadline, it.signature, keeper}
	end := it.end()
	if latest := c.floors.deadline(); latest.Before(end) {
		end = latest
	}
	// Put fails only on a size that the caller has checked.
	_ = c.memory.Put(context.Background(), key, coopcache.Object{Value: it.value, Expires: end, Version: it.version})
	c.sweepLocked()
}

// overwrite applies a write: it voids the key's flight, and drops any copy older than version.
func (c *copies) overwrite(key string, id dht.ID, version uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.floors.raise(id, version-1)
	c.endLocked(key, c.flights[key], outcome{})
	c.dropLocked(key, version)
}

// drop removes the key's copy if it is older than version.
func (c *copies) drop(key string, version uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dropLocked(key, version)
}

func (c *copies) dropLocked(key string, version uint64) {
	if c.labels[key].version < version {
		delete(c.labels, key)
		_ = c.memory.Delete(context.Background(), key) // fails only once closed
	}
}

// board returns the key's flight, and whether the caller has just begun it. It is nil once closed.
func (c *copies) board(key string) (f *flight, leads bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if f = c.flights[key]; f != nil || c.closed {
		return f, false
	}
	f = &flight{done: make(chan struct{})}
	c.flights[key] = f
	return f, true
}

func (c *copies) flight(key string) *flight {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.flights[key]
}

// land stores a flight's item and gives it to the waiters. It reports false if the flight was voided.
func (c *copies) land(key string, id dht.ID, f *flight, got found) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.flights[key] != f {
		return false
	}
	c.keepLocked(key, id, got.item, got.keeper)
	c.endLocked(key, f, outcome{verdict: answered, obj: got.object(got.tier)})
	return true
}

// end tells a flight's waiters its outcome, unless it has ended already.
func (c *copies) end(key string, f *flight, out outcome) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.endLocked(key, f, out)
}

func (c *copies) endLocked(key string, f *flight, out outcome) {
	if f != nil && c.flights[key] == f {
		delete(c.flights, key)
		f.outcome = out
		close(f.done)
	}
}

func (c *copies) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed, c.labels = true, nil
	c.memory.Close()
	for key, f := range c.flights {
		c.endLocked(key, f, outcome{})
	}
}
