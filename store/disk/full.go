package disk

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/coopcache/coopcache/internal/vfs"
)

// When the file system has less room than MaxBytes, the store takes what it has
// written so far as its limit. Segments and the index are then sized for that limit.

// fullInterval is how long the store stays within what a full file system had room for.
const fullInterval = time.Minute

// growthFailed is writeFailed for a file that could not grow, which loses nothing
// that cannot be written again. The store's size includes lost bytes that were refused.
func (s *Store) growthFailed(doing string, err error, lost int64) {
	s.writeFailed(doing, err)
	if vfs.IsFull(err) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.refusals++
		s.lowerLimit(lost)
	}
}

// lowerLimit leaves out the pages of the index file that are yet to be written,
// since there may be no room for them.
func (s *Store) lowerLimit(lost int64) {
	held := s.diskBytes(0) - lost - s.cfg.overhead(int64(len(s.index.stale)+1)*pageBytes)
	s.limit.Store(min(s.limit.Load(), max(held, minDiskBytes)))
	s.unpin(s.index.pins.Trim(s.pinAllowance()))
	s.trim()
	s.limitUntil = s.cfg.Clock.Now().Add(fullInterval)
}

// The rest runs in the writer's turn.

// cutFor returns the offset from which to clean a segment. That is 0, unless the
// segment was written for a much higher limit: it may then be most of the store,
// so it goes a piece at a time, from its end.
func (s *Store) cutFor(g *segment) uint32 {
	if g.size <= s.limit.Load()/4 || s.cfg.Size != nil || len(g.bounds) == 0 {
		return 0
	}
	i, _ := slices.BinarySearch(g.bounds, uint32(max(int64(g.end())-s.segmentBytes(), 0)))
	if i = min(i, len(g.bounds)-2); i <= 0 {
		return 0
	}
	return g.bounds[i]
}

// cutSegment drops the end of a segment, which has no live object. If it cannot,
// it evicts the other objects too, and reports false.
func (s *Store) cutSegment(g *segment, from uint32) bool {
	if err := g.file.Truncate(int64(from)); err != nil {
		s.writeFailed("shortening a segment", err)
		s.evict(func(e *entry, _ int) bool { return e.at.segment == g.number })
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	i, _ := slices.BinarySearch(g.bounds, from)
	s.index.size -= g.size - int64(from)
	g.bounds, g.size = g.bounds[:i+1], int64(from)
	return true
}

// shortenIndex gives up the slots that a lowered limit has no room for.
func (s *Store) shortenIndex() {
	slots := s.maxSlots()
	if s.index.slots <= slots { // only the writer changes it
		return
	}
	s.evict(func(_ *entry, slot int) bool { return slot >= slots })
	f := &s.indexFile
	_ = f.take(context.Background()) // cannot fail
	defer f.release()
	// The commit erases the slots on disk, and frees them.
	if f.closed || s.commitInTurn() != nil {
		return
	}
	s.mu.Lock()
	s.index.slots = slots
	s.index.collectFree()
	pages := s.index.pages()
	maps.DeleteFunc(s.index.stale, func(page int, _ struct{}) bool { return page >= pages })
	s.mu.Unlock()
	if f.file != nil && f.pages > pages && f.file.Truncate(int64(pages)*pageBytes) == nil {
		f.pages = pages
	}
}
