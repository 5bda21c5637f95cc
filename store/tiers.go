package store

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/coopcache/coopcache"
)

// A tierSet has bit i set for Config.Tiers[i].
type tierSet uint8

func (s tierSet) has(i int) bool { return s&(1<<i) != 0 }
func (s tierSet) count() int64   { return int64(bits.OnesCount8(uint8(s))) }

// Tiers returns the stores beneath memory, in their order.
func (m *Memory) Tiers() []coopcache.Store {
	stores := make([]coopcache.Store, len(m.cfg.Tiers))
	for i, t := range m.cfg.Tiers {
		stores[i] = t.Store
	}
	return stores
}

func (m *Memory) allTiers() tierSet { return tierSet(uint(1)<<len(m.cfg.Tiers) - 1) }

func (m *Memory) writeThroughTiers() (s tierSet) {
	for i, t := range m.cfg.Tiers {
		if t.WriteThrough {
			s |= 1 << i
		}
	}
	return s
}

// traffic is the tier calls under way for one key. They run outside the lock,
// so two races need it. A slow demotion could land after a Delete and undo it:
// so writes take turns, in the order in which memory changed. And a slow read
// could promote what was deleted meanwhile: so it promotes only if no write
// was queued since it began.
type traffic struct {
	calls  int
	queued uint64     // writes so far
	last   *tierWrite // the newest write, until it is done
}

// A tierWrite brings the tiers in line with one change of memory.
type tierWrite struct {
	key         string
	entry       *entry  // the key's object after this write; nil if none
	put, remove tierSet // a tier in both gets the removal if the put fails

	after <-chan struct{} // the done of the key's previous write
	done  chan struct{}
}

func (m *Memory) beginCall(key string) *traffic {
	t := m.traffic[key]
	if t == nil {
		t = &traffic{}
		m.traffic[key] = t
	}
	t.calls++
	return t
}

func (m *Memory) endCall(key string, t *traffic) {
	if t.calls--; t.calls == 0 {
		delete(m.traffic, key)
	}
}

// queue gives a write its turn. Turns are handed out under the lock, and each
// goroutine takes its own in that order, so they cannot deadlock.
func (m *Memory) queue(c *change, write tierWrite) {
	if write.put|write.remove == 0 {
		return
	}
	w := new(write)
	w.done = make(chan struct{})
	t := m.beginCall(w.key)
	if t.last != nil {
		w.after = t.last.done
	}
	t.last = w
	t.queued++
	c.writes = append(c.writes, w)
}

func (m *Memory) demote(c *change, victim *entry) {
	wanted := m.allTiers() &^ m.writeThroughTiers()
	put := wanted &^ victim.backup
	m.stats.Demotions += put.count()
	m.stats.DemotionsSaved += (wanted & victim.backup).count()
	m.queue(c, tierWrite{key: victim.Key, entry: victim, put: put})
}

// writeTiers carries out queued writes. The caller's cancellation does not stop
// them: memory has changed already, and the tiers must follow.
func (m *Memory) writeTiers(ctx context.Context, writes []*tierWrite) (err error) {
	if len(writes) == 0 {
		return nil
	}
	ctx = context.WithoutCancel(ctx)
	defer func() {
		for _, w := range writes { // left by a tier's panic; their keys must not hang
			m.endWrite(w)
		}
	}()
	for len(writes) > 0 {
		w := writes[0]
		if w.after != nil {
			<-w.after
		}
		for i := range m.cfg.Tiers {
			err = errors.Join(err, m.writeTier(ctx, i, w))
		}
		writes = writes[1:]
		m.endWrite(w)
	}
	return err
}

// writeTier fails only if the tier may still hold an object that w outdates.
func (m *Memory) writeTier(ctx context.Context, i int, w *tierWrite) error {
	tier := m.cfg.Tiers[i]
	if w.put.has(i) {
		if m.noteTierError(tier.Store.Put(ctx, w.key, w.entry.object())) == nil || !tier.WriteThrough && !w.remove.has(i) {
			return nil
		}
	} else if !w.remove.has(i) {
		return nil
	}
	if err := m.noteTierError(tier.Store.Delete(ctx, w.key)); err != nil {
		return fmt.Errorf("store: tier %d may still hold an earlier object: %w", i, err)
	}
	return nil
}

func (m *Memory) endWrite(w *tierWrite) {
	m.mu.Lock()
	defer m.mu.Unlock()
	t := m.traffic[w.key]
	if t.last == w {
		t.last = nil
	}
	m.endCall(w.key, t)
	close(w.done)
}

func (m *Memory) noteTierError(err error) error {
	if err != nil && !errors.Is(err, coopcache.ErrNotFound) {
		m.locked(func() { m.stats.TierErrors++ })
	}
	return err
}

// find is a read that missed on the fast path. It returns an object newer than
// stale from wherever the key's current one is.
func (m *Memory) find(ctx context.Context, key string, stale uint64) (coopcache.Object, error) {
	var (
		local  *entry   // the current object, if memory knows it
		t      *traffic // set if only the tiers know
		queued uint64
	)
	err := m.update(ctx, func(c *change) {
		var known bool
		switch local, known = m.current(key); {
		case !known:
			t = m.beginCall(key)
			queued = t.queued
		case local == nil:
			m.stats.Misses++
			if expired := m.table.remove(key); expired != nil {
				m.stats.Expirations++
				c.evicted = append(c.evicted, expired)
			}
		case local.version <= stale:
			local = nil
			m.stats.Misses++
		}
	})
	switch {
	case err != nil:
		return coopcache.Object{}, err
	case local != nil:
		m.hits.Inc()
		return local.object(), nil
	case t == nil:
		return coopcache.Object{}, coopcache.ErrNotFound
	}
	defer m.locked(func() { m.endCall(key, t) })
	return m.readTiers(ctx, key, stale, func() bool { return t.queued == queued })
}

// current returns the key's live entry, if any, and whether that answer stands
// without asking the tiers.
func (m *Memory) current(key string) (e *entry, known bool) {
	e = m.table.entries.get(key)
	known = e != nil
	if t := m.traffic[key]; !known && t != nil && t.last != nil {
		// The tiers are behind. The write on its way to them says what they will hold.
		e, known = t.last.entry, true
	}
	if e != nil && m.table.expired(e.expires) {
		e = nil
	}
	return e, known || len(m.cfg.Tiers) == 0 || len(key) > coopcache.MaxKeySize
}

// readTiers asks each tier in turn. It promotes what it finds if, under the lock, unchanged holds.
func (m *Memory) readTiers(ctx context.Context, key string, stale uint64, unchanged func() bool) (coopcache.Object, error) {
	for i, tier := range m.cfg.Tiers {
		obj, err := tier.Store.Get(ctx, key)
		if err != nil && ctx.Err() != nil {
			return coopcache.Object{}, ctx.Err()
		}
		if m.noteTierError(err) != nil || m.table.expired(obj.Expires) {
			continue
		}
		if obj.Version = max(obj.Version, 1); obj.Version <= stale {
			break
		}
		e := newEntry(key, obj, m.cfg.Size)
		e.backup = 1 << i
		// A failure to copy the object to a faster tier is counted, and is not the reader's.
		_ = m.update(ctx, func(c *change) {
			m.stats.TierHits++
			if m.table.entries.get(key) == nil && unchanged() {
				m.queue(c, tierWrite{key: key, entry: e, put: m.writeThroughTiers() & (1<<i - 1)})
				m.insert(c, e)
			}
		})
		obj.Value = slices.Clip(obj.Value) // a lease's waiters share it
		return obj, nil
	}
	m.locked(func() { m.stats.Misses++ })
	return coopcache.Object{}, coopcache.ErrNotFound
}
