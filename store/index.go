package store

import (
	"hash/maphash"
	"iter"
	"sync/atomic"
)

// An index finds entries by key. It is an open-addressed table that points
// straight at the entries, which saves a hit one of the cache misses that a
// general concurrent map costs.
//
// Writers hold the Memory's lock. A reader needs none, but may then miss an
// entry that is being moved, so only a miss under the lock is final.
type index struct {
	seed  maphash.Seed
	slots atomic.Pointer[[]slot] // a power of two, at most three quarters full
	len   int
}

type slot struct {
	hash  atomic.Uint64
	entry atomic.Pointer[entry] // nil ends a probe
}

const minSlots = 8

func newIndex() *index {
	x := &index{seed: maphash.MakeSeed()}
	x.clear()
	return x
}

func (x *index) clear() {
	x.slots.Store(new(make([]slot, minSlots)))
	x.len = 0
}

// probe returns the key's entry and its position, or nil and the position where it would go.
func probe(slots []slot, hash uint64, key string) (*entry, uint64) {
	mask := uint64(len(slots) - 1)
	for i := hash & mask; ; i = (i + 1) & mask {
		s := &slots[i]
		if e := s.entry.Load(); e == nil || s.hash.Load() == hash && e.Key == key {
			return e, i
		}
	}
}

func (x *index) get(key string) *entry {
	e, _ := probe(*x.slots.Load(), maphash.String(x.seed, key), key)
	return e
}

func (x *index) set(e *entry) {
	slots, hash := *x.slots.Load(), maphash.String(x.seed, e.Key)
	old, i := probe(slots, hash, e.Key)
	slots[i].fill(hash, e)
	if old == nil {
		if x.len++; x.len > len(slots)/4*3 {
			x.resize(len(slots) * 2)
		}
	}
}

// delete returns the entry that it removed, or nil.
func (x *index) delete(key string) *entry {
	slots := *x.slots.Load()
	e, gap := probe(slots, maphash.String(x.seed, key), key)
	if e == nil {
		return nil
	}
	// Close the gap with each later entry whose probe passes over it.
	mask := uint64(len(slots) - 1)
	for i := (gap + 1) & mask; slots[i].entry.Load() != nil; i = (i + 1) & mask {
		if hash := slots[i].hash.Load(); (i-hash)&mask >= (i-gap)&mask {
			slots[gap].fill(hash, slots[i].entry.Load())
			gap = i
		}
	}
	slots[gap].entry.Store(nil)
	if x.len--; len(slots) > minSlots && x.len < len(slots)/8 {
		x.resize(len(slots) / 2)
	}
	return e
}

func (s *slot) fill(hash uint64, e *entry) {
	s.hash.Store(hash)
	s.entry.Store(e)
}

func (x *index) resize(n int) {
	old, slots := *x.slots.Load(), make([]slot, n)
	for i := range old {
		if e := old[i].entry.Load(); e != nil {
			hash := old[i].hash.Load()
			_, at := probe(slots, hash, e.Key)
			slots[at].fill(hash, e)
		}
	}
	x.slots.Store(&slots)
}

// all yields every entry, in no fixed order.
func (x *index) all() iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		slots := *x.slots.Load()
		for i := range slots {
			if e := slots[i].entry.Load(); e != nil && !yield(e) {
				return
			}
		}
	}
}
