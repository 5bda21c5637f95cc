package store

// A UseMarker is a tier that evicts by use. It does not see the reads that a
// [Memory] above it answers, so the Memory tells it of them: not at each hit, but
// in the course of later writes, and when the object leaves memory.
type UseMarker interface {
	// MarkUsed counts as a read of the key's object, if there is one. It must not wait for I/O.
	MarkUsed(key string)
}

// A sweep goes round the roster to find the entries that were read. It is driven
// by writes, since those are what makes a tier evict.
type sweep struct {
	place int
	due   int64 // bytes of entries still to be visited
}

const (
	// sweepSpeed makes a round take a quarter of the memory's size in writes, so
	// that a tier hears of each use in time even if it is the smaller of the two.
	sweepSpeed = 4

	// maxSweepPlaces bounds the work of one write.
	maxSweepPlaces = 1024
)

// advance visits the entries that a write of size bytes pays for.
func (s *sweep) advance(r *roster, size int64, visit func(*entry)) {
	s.due = min(s.due, 0) + sweepSpeed*min(max(size, 1), 1<<40)
	for n := min(r.places.Len(), maxSweepPlaces); n > 0 && s.due > 0; n-- {
		s.place = (s.place + 1) % r.places.Len()
		if e := *r.places.At(s.place); e != nil {
			s.due -= max(e.Size, 1)
			visit(e)
		}
	}
}

// noteUse has the tiers told if e was read since they were last told.
func (c *change) noteUse(e *entry) {
	if e.read.Load() {
		e.read.Store(false)
		c.used = append(c.used, e.Key)
	}
}

func (m *Memory) markUsed(keys []string) {
	for _, key := range keys {
		for _, tier := range m.markers {
			tier.MarkUsed(key)
		}
	}
}
