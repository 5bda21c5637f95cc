package store

import (
	"hash/maphash"
	"sync/atomic"
)

// An index finds entries by key. Its buckets are open-addressed tables that point
// straight at the entries, which saves a hit one of the cache misses that a
// general concurrent map costs.
//
// It grows by extendible hashing, so that no call moves more than one bucket. The
// top bits of a hash choose the bucket, through a directory. A bucket doubles
// until it has maxSlots, and then splits in two by the next bit.
//
// Writers hold the Memory's lock. A reader needs none, but may then miss an
// entry that is being moved, so only a miss under the lock is final.
type index struct {
	seed maphash.Seed
	dir  atomic.Pointer[directory]
	_    [64]byte // keeps what writers change off the cache line that readers share
	len  int
}

// A directory has an element for each value of a hash's top bits. A bucket that
// has split less often than others fills a run of them.
type directory struct {
	depth   uint8 // the number of bits
	buckets []atomic.Pointer[bucket]
}

// A bucket holds the entries whose hashes share their top bits. To change its size
// is to replace it, so a reader that still has the old one sees it as it was.
type bucket struct {
	slots []slot // a power of two, at most three quarters full
	depth uint8  // the number of bits
	len   int
}

type slot struct {
	hash  atomic.Uint64
	entry atomic.Pointer[entry] // nil ends a probe
}

const (
	minSlots = 8
	maxSlots = 8192
)

func newIndex() *index {
	x := &index{seed: maphash.MakeSeed()}
	x.clear()
	return x
}

func (x *index) clear() {
	d := &directory{buckets: make([]atomic.Pointer[bucket], 1)}
	d.buckets[0].Store(newBucket(minSlots, 0))
	x.dir.Store(d)
	x.len = 0
}

func newBucket(slots int, depth uint8) *bucket {
	return &bucket{slots: make([]slot, slots), depth: depth}
}

func (x *index) bucket(hash uint64) *bucket {
	d := x.dir.Load()
	return d.buckets[hash>>(64-d.depth)].Load()
}

// probe returns the key's entry and its position, or nil and the position where it would go.
func (b *bucket) probe(hash uint64, key string) (*entry, uint64) {
	slots := b.slots
	mask := uint64(len(slots) - 1)
	for i := hash & mask; ; i = (i + 1) & mask {
		s := &slots[i]
		if e := s.entry.Load(); e == nil || s.hash.Load() == hash && e.Key == key {
			return e, i
		}
	}
}

func (x *index) get(key string) *entry {
	hash := maphash.String(x.seed, key)
	e, _ := x.bucket(hash).probe(hash, key)
	return e
}

func (x *index) set(e *entry) {
	hash := maphash.String(x.seed, e.Key)
	b := x.bucket(hash)
	old, i := b.probe(hash, e.Key)
	b.slots[i].fill(hash, e)
	if old != nil {
		return
	}
	x.len++
	switch b.len++; {
	case b.len <= len(b.slots)/4*3:
	case len(b.slots) < maxSlots:
		x.resize(b, hash, len(b.slots)*2)
	default:
		x.split(b, hash)
	}
}

// delete returns the entry that it removed, or nil.
func (x *index) delete(key string) *entry {
	hash := maphash.String(x.seed, key)
	b := x.bucket(hash)
	e, gap := b.probe(hash, key)
	if e == nil {
		return nil
	}
	// Close the gap with each later entry whose probe passes over it.
	slots, mask := b.slots, uint64(len(b.slots)-1)
	for i := (gap + 1) & mask; slots[i].entry.Load() != nil; i = (i + 1) & mask {
		if hash := slots[i].hash.Load(); (i-hash)&mask >= (i-gap)&mask {
			slots[gap].fill(hash, slots[i].entry.Load())
			gap = i
		}
	}
	slots[gap].entry.Store(nil)
	x.len--
	if b.len--; len(slots) > minSlots && b.len < len(slots)/8 {
		x.resize(b, hash, len(slots)/2)
	}
	return e
}

func (s *slot) fill(hash uint64, e *entry) {
	s.hash.Store(hash)
	s.entry.Store(e)
}

// resize replaces old, which is the bucket of hash.
func (x *index) resize(old *bucket, hash uint64, slots int) {
	b := newBucket(slots, old.depth)
	old.copyTo(func(uint64) *bucket { return b })
	x.dir.Load().install(b, hash)
}

// split replaces old, which is the bucket of hash, with two.
func (x *index) split(old *bucket, hash uint64) {
	d := x.dir.Load()
	if d.depth == old.depth {
		d = d.doubled()
		x.dir.Store(d)
	}
	bit := uint64(1) << (63 - old.depth)
	low, high := newBucket(maxSlots, old.depth+1), newBucket(maxSlots, old.depth+1)
	old.copyTo(func(hash uint64) *bucket {
		if hash&bit == 0 {
			return low
		}
		return high
	})
	d.install(low, hash&^bit)
	d.install(high, hash|bit)
}

// copyTo puts each entry in the bucket that is chosen for its hash.
func (b *bucket) copyTo(choose func(hash uint64) *bucket) {
	for i := range b.slots {
		if e := b.slots[i].entry.Load(); e != nil {
			hash := b.slots[i].hash.Load()
			to := choose(hash)
			at, mask := hash, uint64(len(to.slots)-1)
			for to.slots[at&mask].entry.Load() != nil {
				at++
			}
			to.slots[at&mask].fill(hash, e)
			to.len++
		}
	}
}

// install makes b the bucket of hash, and of all that share its top bits.
func (d *directory) install(b *bucket, hash uint64) {
	spare := d.depth - b.depth
	first := hash >> (64 - b.depth) << spare
	for i := range uint64(1) << spare {
		d.buckets[first+i].Store(b)
	}
}

// doubled copies one pointer for every few thousand entries.
func (d *directory) doubled() *directory {
	twice := &directory{depth: d.depth + 1, buckets: make([]atomic.Pointer[bucket], 2*len(d.buckets))}
	for i := range twice.buckets {
		twice.buckets[i].Store(d.buckets[i/2].Load())
	}
	return twice
}
