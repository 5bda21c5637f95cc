package disk

import (
	"context"
	"errors"
	"slices"

	"github.com/coopcache/coopcache/internal/pinned"
)

// A pinned object (see package pinned) has a cluster of its own, and also stays in
// memory, in a part of the buffer cache that never evicts. So it can be written
// again whatever happens to its cluster. Its slot has a mark, by which Open finds it.

// admit takes an item into the buffer cache, and pins it if its key asks for that.
// It runs under the lock, as do the next three.
func (s *Store) admit(it *item) {
	s.buffer.add(it)
	if pinned.Key(it.key) {
		s.buffer.move(it, &s.buffer.pinned)
		s.index.touch(it.hash)
		s.unpin(s.index.pins.Add(it.hash, it.size, it.version, s.pinAllowance()))
	}
}

func (s *Store) pinAllowance() int64 { return pinned.Allowance(s.limit.Load()) }

// unpin makes ordinary objects of those that the set of pins has let go.
func (s *Store) unpin(hashes []uint64) {
	for _, hash := range hashes {
		s.buffer.admit(s.buffer.items[hash])
		s.index.touch(hash)
	}
}

// onlyPinsLeft reports whether the segments hold pinned objects and nothing else,
// not even holes. The cleaner could then go round for ever.
func (s *Store) onlyPinsLeft() bool {
	if s.index.objects > int64(s.index.pins.Len()) {
		return false
	}
	var objects, size int64
	for it := range s.buffer.pinned.all() {
		if it.home != nowhere {
			objects, size = objects+1, size+it.size+s.cfg.overhead(clusterHeaderBytes)
		}
	}
	return objects > 0 && objects == s.index.objects && size >= s.index.size
}

// persist writes and syncs one new object. If the disk fails, the object waits
// for the next flush like any other, so the only error is that of ctx.
func (s *Store) persist(ctx context.Context, it *item) error {
	failures := s.stats.writeErrors.Load()
	err := errors.Join(s.writeItems(ctx, []*item{it}), s.sync(ctx))
	s.mu.Lock()
	unwritten := it.home == nowhere && it.part == &s.buffer.pinned
	s.mu.Unlock()
	if err == nil && (unwritten || s.stats.writeErrors.Load() > failures) {
		err = s.Flush(ctx) // which tries a failed disk again, and makes room on a full one
	}
	if err != nil {
		return ctx.Err()
	}
	return nil
}

// loadPins reads the objects whose slots are marked.
func (s *Store) loadPins(marked []address) {
	for _, at := range marked {
		items, _, err := s.readCluster(s.extent(at))
		if err != nil {
			continue // Get counts the damage, if anyone wants the object
		}
		for _, it := range s.stillAt(at, items) {
			if pinned.Key(it.key) && s.buffer.items[it.hash] == nil {
				s.index.point(it.hash, at, it.size) // the mark took the place of its size
				it.home = at
				s.versions.Observe(it.version)
				s.admit(it)
			}
		}
		s.trim()
	}
}

// The rest runs in the writer's turn.

// rewritePins writes the chosen pinned objects to new clusters, and
// reports whether it wrote all. The clusters are synced before any slot leads to
// them, and the slots before it returns, so a crash finds the old place or the new.
func (s *Store) rewritePins(chosen func(*item) bool) (all bool) {
	now := s.cfg.Clock.Now()
	s.mu.Lock()
	items := slices.DeleteFunc(slices.Collect(s.buffer.pinned.all()), func(it *item) bool {
		if it.expired(now) {
			s.forget(it.hash)
			return true
		}
		return !chosen(it)
	})
	s.mu.Unlock()

	var homes []address
	for len(homes) < len(items) && s.writer.failures < maxFailures {
		one := items[len(homes):][:1]
		if !s.hasRoom(s.clusterSize(one), len(homes)+1) {
			break
		}
		at := s.appendCluster(one)
		if at == nowhere {
			break
		}
		homes = append(homes, at)
	}
	if len(homes) == 0 {
		return len(items) == 0
	}

	ctx := context.Background()
	_ = s.syncSegments(ctx) // this and what follows log their failures
	_ = s.indexFile.take(ctx)
	defer s.indexFile.release()
	s.syncDir()
	s.mu.Lock()
	for i, at := range homes {
		if it := items[i]; s.buffer.holds(it) {
			s.index.point(it.hash, at, it.size)
			s.buffer.setHome(it, at)
		}
	}
	s.mu.Unlock()
	_ = s.commitInTurn()
	return len(homes) == len(items)
}

// separatePins moves the pinned objects that the first release grouped with
// others, since only the slot of an object that is alone can be marked.
func (s *Store) separatePins() {
	if s.writer.closed || s.cfg.Size != nil {
		return
	}
	s.rewritePins(func(it *item) bool {
		return it.home != nowhere && int64(s.extent(it.home).length) > it.size+clusterHeaderBytes
	})
}

// restorePins writes the pinned objects that had to give up their place before
// there was room for a copy.
func (s *Store) restorePins() {
	if w := &s.writer; w.pinsEvicted && !w.closed {
		w.pinsEvicted = !s.rewritePins(func(it *item) bool { return it.home == nowhere })
	}
}
