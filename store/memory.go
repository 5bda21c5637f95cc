package store

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/pinned"
	"github.com/coopcache/coopcache/internal/striped"
	"github.com/coopcache/coopcache/internal/ticks"
	"github.com/coopcache/coopcache/internal/version"
	"github.com/coopcache/coopcache/store/policy"
)

// A Memory is a [coopcache.Cache] in this process's heap, over any tiers that it was given.
type Memory struct {
	cfg        Config
	concurrent atomic.Pointer[policy.Concurrent] // nil if hits need the lock
	markers    []UseMarker                       // the tiers that are
	hits       *striped.Counter
	versions   version.Source
	table      table

	mu      sync.Mutex // never held across a loader, a tier or OnEvict
	leases  map[string]*lease
	traffic map[string]*traffic
	sweep   sweep
	stats   Stats
	closed  bool
}

var (
	_ coopcache.Cache     = (*Memory)(nil)
	_ coopcache.Lister    = (*Memory)(nil)
	_ coopcache.Inspector = (*Memory)(nil)
)

// Stats counts what a [Memory] has done since it was made.
type Stats struct {
	Objects int64 `json:"objects" metric:"gauge"` // in memory now
	Bytes   int64 `json:"bytes" metric:"gauge"`   // in memory now, as Config.Size counts them

	Hits     int64 `json:"hits"`      // reads answered from memory
	TierHits int64 `json:"tier_hits"` // reads answered by a tier
	Misses   int64 `json:"misses"`    // reads answered by neither

	Loads int64 `json:"loads"` // calls of a loader
	Waits int64 `json:"waits"` // times that a caller waited for another's lease

	Evictions   int64 `json:"evictions"`   // live objects pushed out or not admitted
	Expirations int64 `json:"expirations"` // expired objects removed

	Demotions      int64 `json:"demotions"`       // writes of an evicted object to a tier
	DemotionsSaved int64 `json:"demotions_saved"` // such writes that a backup bit made needless
	TierErrors     int64 `json:"tier_errors"`     // calls of a tier that failed
}

// NewMemory returns an empty cache.
func NewMemory(cfg Config) (*Memory, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	p := cfg.Policy(cfg.MaxBytes)
	if p == nil {
		return nil, fmt.Errorf("%w: store: the Policy function returned nil", coopcache.ErrConfig)
	}
	m := &Memory{
		cfg:     cfg,
		hits:    new(striped.Counter),
		table:   table{entries: newIndex(), clock: cfg.Clock, policy: p, maxBytes: cfg.MaxBytes},
		leases:  map[string]*lease{},
		traffic: map[string]*traffic{},
	}
	for _, t := range cfg.Tiers {
		if marker, ok := t.Store.(UseMarker); ok {
			m.markers = append(m.markers, marker)
		}
	}
	if _, m.table.systemClock = cfg.Clock.(coopcache.SystemClock); m.table.systemClock {
		m.table.stopwatch = ticks.Since(cfg.Clock.Now())
	}
	if concurrent, ok := p.(policy.Concurrent); ok {
		m.concurrent.Store(&concurrent)
	}
	return m, nil
}

// Get returns the key's object from memory, or else from the first tier that has it.
func (m *Memory) Get(ctx context.Context, key string) (obj coopcache.Object, err error) {
	if e := m.hit(key, 0); e != nil {
		e.copyTo(&obj)
		return obj, nil
	}
	return m.find(ctx, key, 0)
}

// GetInMemory is the fast path of Get alone, for a caller that counts nanoseconds. If
// it returns false it has changed and counted nothing, and Get has the last word.
func (m *Memory) GetInMemory(key string, into *coopcache.Object) bool {
	e := m.hit(key, 0)
	if e == nil {
		return false
	}
	e.copyTo(into)
	return true
}

// hit is the fast path. It returns the key's entry if that is live and newer than stale.
func (m *Memory) hit(key string, stale uint64) *entry {
	e := m.table.entries.get(key)
	if e == nil || e.version <= stale || m.table.expired(e.expires) {
		return nil
	}
	m.hits.Inc()
	if m.markers != nil && !e.read.Load() {
		e.read.Store(true)
	}
	if p := m.concurrent.Load(); p != nil {
		(*p).ConcurrentHit(&e.Entry)
	} else {
		m.lockedHit(e)
	}
	return e
}

func (m *Memory) lockedHit(e *entry) {
	m.mu.Lock()
	defer m.mu.Unlock()
	// The entry may have left the policy since it was loaded.
	if m.table.entries.get(e.Key) == e && !e.pinned {
		m.table.policy.Hit(&e.Entry)
	}
}

// Put stores obj, and keeps its version unless that is zero. It fails if a tier
// may still hold the key's earlier object.
func (m *Memory) Put(ctx context.Context, key string, obj coopcache.Object) error {
	if err := coopcache.CheckSize(key, obj.Value); err != nil {
		return err
	}
	e := newEntry(key, obj, m.cfg.Size)
	return m.update(ctx, func(c *change) {
		if e.version == 0 {
			e.version = m.versions.Next(m.cfg.Clock.Now())
		}
		m.voidLease(key)
		m.store(c, e)
	})
}

// Delete removes the key from memory and from every tier. It fails if a tier does.
func (m *Memory) Delete(ctx context.Context, key string) error {
	if len(key) > coopcache.MaxKeySize {
		return nil // never stored
	}
	return m.update(ctx, func(c *change) {
		m.voidLease(key)
		m.table.remove(key)
		m.queue(c, tierWrite{key: key, remove: m.allTiers()})
	})
}

// A change is the work that an update of the table leaves for after the lock.
type change struct {
	writes  []*tierWrite
	evicted []*entry
	used    []string // the keys to mark in the tiers
}

// update runs f under the lock, and then does the work that f left. The error
// is that of removing an earlier object from a tier.
func (m *Memory) update(ctx context.Context, f func(*change)) error {
	var c change
	if !m.locked(func() { f(&c) }) {
		return coopcache.ErrClosed
	}
	err := m.writeTiers(ctx, c.writes)
	m.markUsed(c.used)
	if m.cfg.OnEvict != nil {
		for _, e := range c.evicted {
			m.cfg.OnEvict(e.Key, e.object())
		}
	}
	return err
}

// locked runs f under the lock, unless the cache is closed.
func (m *Memory) locked(f func()) (ran bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return false
	}
	f()
	return true
}

// store makes e its key's object in memory and in the tiers.
func (m *Memory) store(c *change, e *entry) {
	through := m.writeThroughTiers()
	w := tierWrite{key: e.Key, entry: e, put: through, remove: m.allTiers() &^ through}
	if pinned.Key(e.Key) {
		w.put = m.allTiers() // no eviction will take it there
	}
	m.queue(c, w)
	m.insert(c, e)
}

// insert puts e in the table, and demotes what that evicts.
func (m *Memory) insert(c *change, e *entry) {
	m.versions.Observe(e.version)
	c.evicted = m.table.insert(e)
	for _, victim := range c.evicted {
		if m.table.expired(victim.expires) {
			m.stats.Expirations++
			continue
		}
		m.stats.Evictions++
		m.demote(c, victim)
		c.noteUse(victim)
	}
	if m.markers != nil {
		m.sweep.advance(&m.table.roster, e.Size, c.noteUse)
	}
}

// Stats returns the counts so far.
func (m *Memory) Stats() Stats {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.stats
	s.Objects, s.Bytes, s.Hits = int64(m.table.entries.len), m.table.bytes, m.hits.Sum()
	return s
}

// Close drops what is in memory, without demoting it, and fails the callers
// that wait for a lease. It leaves the tiers open.
func (m *Memory) Close() error {
	m.locked(func() {
		m.closed = true
		m.table.clear()
		m.concurrent.Store(nil) // the policy refers to every entry
		for key := range m.leases {
			m.voidLease(key)
		}
	})
	return nil
}
