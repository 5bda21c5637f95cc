package disk

import (
	"cmp"
	"iter"
	"slices"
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
			if r := finder.find(p.hash); r != nil && !r.expired(s.cfg.Clock.Now()) && !yield(r.key) {
				return
			}
		}
	}
}

// A recordFinder finds records by hash, and remembers the last listing that it read.
type recordFinder struct {
	store   *Store
	listed  address
	listing map[uint64]record
}

// find follows an object to where it is now. It returns nil if that is nowhere, or damaged.
func (f *recordFinder) find(hash uint64) *record {
	for range maxAttempts {
		r, where := f.store.peek(hash)
		if where.at == nowhere {
			return r
		}
		if where.at != f.listed {
			f.listing, f.listed = f.store.readListing(where), where.at
		}
		if r, ok := f.listing[hash]; ok {
			return &r
		}
	}
	return nil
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

// peek returns a hash's record if it is in memory, or else its cluster, or neither.
func (s *Store) peek(hash uint64) (*record, extent) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, extent{}
	}
	if it := s.buffer.items[hash]; it != nil {
		return &it.record, extent{}
	}
	if at := s.index.locate(hash); at != nowhere {
		return nil, s.extent(at)
	}
	return nil, extent{}
}

// readListing returns a cluster's records by hash, without values, or nil if it is damaged.
func (s *Store) readListing(where extent) map[uint64]record {
	b := make([]byte, clusterHeaderBytes)
	if _, err := where.file.ReadAt(b, int64(where.at.offset)); err != nil || valuesOffset(b) > int64(where.length) {
		return nil
	}
	b = make([]byte, valuesOffset(b))
	if _, err := where.file.ReadAt(b, int64(where.at.offset)); err != nil {
		return nil
	}
	listing := map[uint64]record{}
	if decodeListing(b, where.at.seed(s.salt), func(r record, _ uint32) { listing[s.hash(r.key)] = r }) != nil {
		return nil
	}
	return listing
}
