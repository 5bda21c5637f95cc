package disk

import (
	"cmp"
	"iter"
	"slices"

	"github.com/coopcache/coopcache"
)

// Keys yields the key of each object, in an order that depends only on the calls
// made so far. It reads the listing of every cluster but no value, and leaves the
// buffer cache as it is. The loop may call the store. No key is yielded twice, and
// one that is put, deleted or evicted meanwhile may be left out. It takes about
// 16 bytes an object while it runs.
func (s *Store) Keys() iter.Seq[string] {
	return func(yield func(string) bool) {
		unwritten, onDisk := s.snapshot()
		for _, key := range unwritten {
			if !yield(key) {
				return
			}
		}
		finder := recordFinder{store: s}
		for _, p := range onDisk {
			if info, ok := finder.find(p.hash); ok && !expired(info, s.cfg.Clock.Now()) && !yield(info.Key) {
				return
			}
		}
	}
}

// A recordFinder finds records by hash, and remembers the last listing that it read.
type recordFinder struct {
	store   *Store
	listed  address
	listing map[uint64]coopcache.Info
}

// find follows an object to where it is now. It fails if that is nowhere, or damaged.
func (f *recordFinder) find(hash uint64) (coopcache.Info, bool) {
	info, err := f.store.describe(hash, func(where extent) (coopcache.Info, bool) {
		if where.at != f.listed {
			f.listing, f.listed = map[uint64]coopcache.Info{}, where.at
			f.store.readListing(where, func(l listed) bool {
				info := l.info()
				f.listing[f.store.hash(info.Key)] = info
				return true
			})
		}
		info, ok := f.listing[hash]
		return info, ok
	})
	return info, err == nil
}

// A placement is the hash of an object on disk, and where it was.
type placement struct {
	hash uint64
	at   address
}

func compareAddresses(a, b address) int {
	return cmp.Or(cmp.Compare(a.segment, b.segment), cmp.Compare(a.offset, b.offset))
}

// snapshot returns the keys that are only in memory, and the rest in disk order.
func (s *Store) snapshot() (unwritten []string, onDisk []placement) {
	now := s.cfg.Clock.Now()
	seen := map[uint64]bool{}
	s.mu.Lock()
	for it := range s.buffer.unwritten.all() {
		if !s.closed && !it.expired(now) {
			unwritten, seen[it.hash] = append(unwritten, it.key), true
		}
	}
	onDisk = make([]placement, 0, s.index.objects)
	s.mu.Unlock()

	s.scan(func(e *entry, _ int) {
		if !seen[e.hash()] {
			onDisk = append(onDisk, placement{e.hash(), e.at})
		}
	})
	slices.SortStableFunc(onDisk, func(a, b placement) int { return compareAddresses(a.at, b.at) })
	return unwritten, onDisk
}

// scan calls each for every live entry, under the lock, which it lets go of between blocks.
func (s *Store) scan(each func(e *entry, slot int)) {
	for first, more := 0, true; more; first += entriesPerBlock {
		s.mu.Lock()
		for slot := first; slot < min(first+entriesPerBlock, s.index.slots); slot++ {
			if e := s.index.entry(slot); e.live() {
				each(e, slot)
			}
		}
		more = first+entriesPerBlock < s.index.slots
		s.mu.Unlock()
	}
}
