package disk

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
)

// Everything in this file runs in the writer's turn.

// A cleaning is a segment, or the end of one, on its way out.
type cleaning struct {
	segment *segment
	from    uint32   // the offset at which the segment is cut off
	offsets []uint32 // of the clusters still to be copied
}

func (c *cleaning) covers(at address) bool {
	return at.segment == c.segment.number && at.offset >= c.from
}

const formatBytes = 2 * pageBytes

func (s *Store) segmentBytes() int64 { return segmentBytes(s.limit.Load()) }
func (s *Store) maxSlots() int       { return maxSlots(s.limit.Load()) }

// diskBytes returns what counts against MaxBytes, once some objects are added.
func (s *Store) diskBytes(newObjects int) int64 {
	slots := max(s.index.slots, s.index.taken+newObjects)
	return s.index.size + s.cfg.overhead(formatBytes+pageBytes+int64(slots)*slotBytes)
}

func (s *Store) hasRoom(size int64, objects int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.diskBytes(objects)+size <= s.limit.Load() && s.index.taken+objects <= s.maxSlots()
}

// makeRoom cleans until a cluster fits, with a segment to spare for the
// cleaner's copies. It reports whether it fits.
func (s *Store) makeRoom(size int64, objects int) bool {
	s.shortenIndex()
	s.restorePins()
	for !s.hasRoom(size+s.segmentBytes(), objects) || s.fragmented() {
		if s.shortOfSlots(objects) && s.commit(context.Background()) == nil && !s.shortOfSlots(objects) {
			continue
		}
		if !s.cleanStep() {
			return s.hasRoom(size, objects)
		}
	}
	return true
}

func (s *Store) shortOfSlots(objects int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.index.taken+objects > s.maxSlots()
}

// fragmented reports whether restarts and failures have left too many short segments.
func (s *Store) fragmented() bool {
	return int64(len(s.index.byAge)) > 2*(s.limit.Load()/s.segmentBytes())+2
}

// cleanStep chooses a segment, copies one of its clusters, or removes it. It
// reports false if there is nothing to be gained.
func (s *Store) cleanStep() bool {
	w := &s.writer
	switch c := w.cleaning; {
	case w.closed || len(w.undeleted) > 0 || len(s.index.byAge) == 0:
		return false
	case c == nil:
		s.mu.Lock()
		futile := s.onlyPinsLeft() && !s.fragmented()
		s.mu.Unlock()
		if futile {
			return false
		}
		w.cleaning = s.startCleaning()
	case len(c.offsets) > 0:
		s.copyCluster(address{c.segment.number, c.offsets[0]})
		c.offsets = c.offsets[1:]
	default:
		w.cleaning = nil
		s.rewritePins(func(it *item) bool { return c.covers(it.home) })
		s.evict(func(e *entry, _ int) bool { return c.covers(e.at) })
		if c.from == 0 || !s.cutSegment(c.segment, c.from) {
			s.removeSegment(c.segment)
		}
		s.restorePins()
		// Until their slots are erased, the evicted keys would cost a Put or Delete a sync.
		if s.cfg.Manual {
			_ = s.commit(context.Background()) // logged, and tried again by the next flush
		} else {
			s.toCommit.Raise()
		}
	}
	return true
}

// startCleaning prefers a sparse segment, and keeps all that is in it. Failing
// that it takes one that is little used, and keeps what is.
func (s *Store) startCleaning() *cleaning {
	var c *cleaning
	if g := s.sparseSegment(); g != nil {
		c = &cleaning{segment: g, from: s.cutFor(g)}
	} else {
		g, keep := s.victim()
		c = &cleaning{segment: g, from: s.cutFor(g)}
		s.evict(func(e *entry, slot int) bool {
			chosen := c.covers(e.at) && !keep(e, slot) && !s.index.pins.Has(e.hash())
			if chosen {
				s.flood.evicted.add(e.hash(), e.size(), s.limit.Load())
			}
			return chosen
		})
	}
	if c.segment == s.writer.active {
		s.writer.active = nil
	}
	s.scan(func(e *entry, _ int) {
		if c.covers(e.at) && !s.index.pins.Has(e.hash()) {
			c.offsets = append(c.offsets, e.at.offset)
		}
	})
	slices.Sort(c.offsets)
	c.offsets = slices.Compact(c.offsets)
	return c
}

// sparseSegment returns the segment with the most holes, if they are half of
// it, or if holes are a quarter of the disk. Below that, copying gains too little.
func (s *Store) sparseSegment() *segment {
	s.mu.Lock()
	defer s.mu.Unlock()
	sealed := slices.DeleteFunc(slices.Clone(s.index.byAge), func(g *segment) bool { return g == s.writer.active })
	if len(sealed) == 0 {
		return nil
	}
	if s.fragmented() {
		return slices.MinFunc(sealed, func(a, b *segment) int { return cmp.Compare(a.live, b.live) })
	}
	var sparsest *segment
	var most, allHoles, all int64
	for _, g := range sealed {
		holes := g.size - g.live - s.cfg.overhead(clusterHeaderBytes)*int64(len(g.bounds)-1)
		if holes > most && 4*holes > g.size {
			sparsest, most = g, holes
		}
		allHoles, all = allHoles+holes, all+g.size
	}
	if sparsest != nil && (2*most > sparsest.size || 4*allHoles > all) {
		return sparsest
	}
	return nil
}

// evict drops the chosen objects from the disk. One that is hot, pinned or
// queued stays in memory, to be written again.
func (s *Store) evict(chosen func(e *entry, slot int) bool) {
	s.scan(func(e *entry, slot int) {
		if !chosen(e, slot) {
			return
		}
		switch it := s.buffer.items[e.hash()]; {
		case it == nil:
			s.stats.evictions.Add(1)
		case it.part == &s.buffer.pinned:
			s.buffer.setHome(it, nowhere)
			s.writer.pinsEvicted = true
		case it.queued || it.part == &s.buffer.hot:
			s.buffer.setHome(it, nowhere)
		default:
			s.buffer.remove(it)
			s.stats.evictions.Add(1)
		}
		s.index.kill(e, slot)
	})
}

// copyCluster writes the live objects of a cluster as a new one, if it can. It leaves
// the pinned ones to rewritePins.
func (s *Store) copyCluster(from address) {
	if s.writer.failures >= maxFailures {
		return
	}
	s.mu.Lock()
	where := s.extent(from)
	s.mu.Unlock()
	s.stats.cleanerReads.Add(1)
	items, _, err := s.readCluster(where)
	if err != nil {
		s.readFailed(from, err)
		return
	}
	now := s.cfg.Clock.Now()
	s.mu.Lock()
	items = slices.DeleteFunc(s.stillAt(from, items), func(it *item) bool { return it.expired(now) || s.index.pins.Has(it.hash) })
	s.mu.Unlock()
	if len(items) == 0 || !s.hasRoom(s.clusterSize(items), 0) {
		return
	}
	to := s.appendCluster(items)
	if to == nowhere {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, it := range s.stillAt(from, items) {
		s.index.point(it.hash, to, it.size)
		if held := s.buffer.items[it.hash]; held != nil {
			s.buffer.setHome(held, to)
		}
	}
}

// removeSegment removes a segment that has no live object.
func (s *Store) removeSegment(g *segment) {
	s.mu.Lock()
	delete(s.index.segments, g.number)
	s.index.unlist(g)
	s.mu.Unlock()
	g.file.Close()
	s.removeFile(g)
}

func (s *Store) removeFile(g *segment) {
	if err := s.dir.Remove(segmentName(g.number)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.writer.undeleted = append(s.writer.undeleted, g)
		s.writeFailed("removing a segment", err)
		return
	}
	s.mu.Lock()
	s.index.size -= g.size
	s.mu.Unlock()
}

func (s *Store) retryRemovals() {
	if s.writer.closed {
		return
	}
	undeleted := s.writer.undeleted
	s.writer.undeleted = nil
	for _, g := range undeleted {
		s.removeFile(g)
	}
}
