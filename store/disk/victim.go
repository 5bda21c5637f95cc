package disk

// The cleaner evicts by second chance: it takes the segments oldest first, and
// keeps the objects that were read since it last came by. A flood of objects that
// are each written once would bring it round twice before anything else is read.
// So it takes first any cold segment, one that has had its time and holds next to
// nothing that was read. A flood then reuses its own room, and ages nothing else.

const (
	// A segment has had its time once this part of the disk lies behind it.
	probationShare = 4

	// It is cold if at most this part of it is wanted.
	coldShare = 8

	// It is unread if at most this part of it is in use.
	unreadShare = 32
)

// MarkUsed counts as a read of the key's object when the cleaner chooses what to
// keep. A store.Memory calls it for the objects that it serves itself.
func (s *Store) MarkUsed(key string) {
	hash := s.hash(key)
	s.mu.Lock()
	defer s.mu.Unlock()
	switch it := s.buffer.items[hash]; {
	case !s.countsAsUse(key):
	case it != nil:
		it.used = true
	default:
		s.index.markUsed(hash)
	}
}

// countsAsUse is false for a huge body while it arrives: all who share the
// download read each chunk, and that is still one use. It runs under the lock.
func (s *Store) countsAsUse(key string) bool {
	b := s.flood.bodies.find(key)
	return b == nil || b.size <= s.limit.Load()/hugeShare || s.cfg.Clock.Now().Sub(b.lastPut) > downloadPause
}

// inUse reports whether an object was read since the cleaner last came by.
func (s *Store) inUse(e *entry) bool {
	it := s.buffer.items[e.hash()]
	return e.bits&flagUsed != 0 || it != nil && it.used
}

// wanted is inUse for a hash, whose object may be only in memory.
func (s *Store) wanted(hash uint64) bool {
	if it := s.buffer.items[hash]; it != nil && it.used {
		return true
	}
	e, _ := s.index.find(hash)
	return e != nil && e.bits&flagUsed != 0
}

// takeUse is inUse, and makes the object earn its next stay.
func (s *Store) takeUse(e *entry, slot int) bool {
	used := s.inUse(e)
	e.bits &^= flagUsed
	if it := s.buffer.items[e.hash()]; it != nil {
		it.used = false
	}
	s.index.proven.set(slot, used)
	return used
}

// The rest runs in the writer's turn.

// A usage weighs the objects of one segment.
type usage struct {
	used   int64 // read since the cleaner last came by
	wanted int64 // those, and the proven and pinned ones
}

// victim returns the segment to evict from, and the test of what to keep of it.
func (s *Store) victim() (g *segment, keep func(e *entry, slot int) bool) {
	wanted := func(e *entry, slot int) bool { return s.index.proven.has(slot) || s.inUse(e) }
	usages := map[uint32]*usage{}
	for _, g := range s.index.byAge {
		usages[g.number] = new(usage)
	}
	s.scan(func(e *entry, slot int) {
		switch u := usages[e.at.segment]; {
		case s.index.pins.Has(e.hash()): // never "used", or its segment might be skipped for ever
			u.wanted += e.size()
		case s.inUse(e):
			u.used += e.size()
			u.wanted += e.size()
		case s.index.proven.has(slot):
			u.wanted += e.size()
		}
	})

	s.mu.Lock()
	g = s.coldSegment(usages)
	cold := g != nil && s.flood.mayTakeCold(g.size, s.limit.Load())
	s.mu.Unlock()
	if cold {
		return g, wanted
	}
	g = s.idleSegment(usages)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.flood.tookOldest(g.size)
	return g, s.takeUse
}

// coldSegment returns the oldest cold segment, or nil.
//
// If the working set was scattered, the first round of a flood copies it into every
// new segment, and none is cold. But that nothing there has been read since, or that
// a huge body is arriving, shows the flood as well. Such a segment comes second.
func (s *Store) coldSegment(usages map[uint32]*usage) (second *segment) {
	behind := s.index.size
	for _, g := range s.index.byAge {
		if behind -= g.size; behind < s.index.size/probationShare {
			break
		}
		u, headers := usages[g.number], s.cfg.overhead(clusterHeaderBytes)*int64(len(g.bounds)-1)
		if u.wanted <= g.size/coldShare {
			return g
		}
		if second == nil && 4*(u.wanted+headers) <= 3*g.size && (u.used <= g.size/unreadShare || s.flood.huge.holds()) {
			second = g
		}
	}
	return second
}

// idleSegment returns the oldest segment that is not mostly in use. One that is
// goes to the back, as if it had been copied.
func (s *Store) idleSegment(usages map[uint32]*usage) *segment {
	order, skipped := s.index.byAge, map[uint32]bool{}
	for _, g := range order[:min(len(order)-1, 32)] {
		if 4*usages[g.number].used <= 3*g.size {
			break
		}
		skipped[g.number] = true
	}
	if n := len(skipped); n > 0 {
		s.scan(func(e *entry, slot int) {
			if skipped[e.at.segment] {
				s.takeUse(e, slot)
			}
		})
		s.mu.Lock()
		s.index.byAge = append(order[n:], order[:n]...)
		s.mu.Unlock()
	}
	return s.index.byAge[0]
}
