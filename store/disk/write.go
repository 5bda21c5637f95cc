package disk

import (
	"context"
	"slices"

	"github.com/coopcache/coopcache"
)

// A writer is the state of whoever appends to segments or removes them. Its turn guards it.
type writer struct {
	turn
	active      *segment // the one that grows, or nil
	lastSegment uint32   // changes only under Store.mu as well, so either is enough to read it
	buf         []byte
	sinceSync   int64
	cleaning    *cleaning
	undeleted   []*segment // no longer in the index, but their files could not be removed
	failures    int        // in a row; at maxFailures nothing is tried until the next flush
	pinsEvicted bool       // a pinned object may have lost its place on disk
	closed      bool
}

const (
	maxFailures = 3

	// earlySyncBytes is how much is written before it is synced in the background.
	// The device then works all along, not in a burst that would hold up a Delete.
	earlySyncBytes = 8 << 20
)

// writeStep is the background writer. It starts cleaning a segment early, a
// cluster at a time, so that no write has to wait for all of it.
func (s *Store) writeStep(ctx context.Context) (worked bool) {
	if s.drain(ctx) != nil || s.writer.take(ctx) != nil {
		return false
	}
	defer s.writer.release()
	return !s.hasRoom(2*s.segmentBytes(), 0) && s.cleanStep()
}

// drain writes the groups that are in the queue.
func (s *Store) drain(ctx context.Context) error {
	if err := s.writer.take(ctx); err != nil {
		return err
	}
	defer s.writer.release()
	if s.writer.closed {
		return coopcache.ErrClosed
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for range len(s.queue.groups) {
		// Leave out what was deleted or replaced while it waited.
		items := slices.DeleteFunc(slices.Clone(s.queue.groups[0]), func(it *item) bool { return !s.buffer.holds(it) })
		s.mu.Unlock()
		at := s.writeGroup(items)
		s.mu.Lock()
		for _, it := range items {
			if at != nowhere && s.buffer.holds(it) {
				s.index.point(it.hash, at, it.size)
				s.buffer.setHome(it, at)
			}
		}
		s.dequeue()
	}
	return nil
}

// writeGroup makes room for a cluster and writes it. It returns nowhere if it cannot.
func (s *Store) writeGroup(items []*item) address {
	size := s.clusterSize(items)
	if len(items) == 0 || size > s.limit.Load()/2 {
		return nowhere
	}
	for s.writer.failures < maxFailures && s.makeRoom(size, len(items)) {
		if at := s.appendCluster(items); at != nowhere {
			return at
		}
	}
	return nowhere
}

// appendCluster writes a cluster at the end of the active segment. It returns nowhere if it cannot.
func (s *Store) appendCluster(items []*item) address {
	w := &s.writer
	size := s.clusterSize(items)
	// Segments end by weight, as the cleaner counts them. Its length only keeps one within an offset's reach.
	if g := w.active; g == nil || g.size+size > s.segmentBytes() || g.end() > maxSegmentBytes {
		if err := s.startSegment(); err != nil {
			w.failures++
			s.growthFailed("creating a segment", err, 0)
			return nowhere
		}
	}
	g := w.active
	at := address{g.number, g.end()}
	head, tail := encodeCluster(w.buf, items, at.seed(s.salt))
	w.buf = head
	_, err := g.file.WriteAt(head, int64(at.offset))
	if err == nil && tail != nil {
		_, err = g.file.WriteAt(tail, int64(at.offset)+int64(len(head)))
	}

	s.mu.Lock()
	g.size += size // even a failed write may have taken the room
	s.index.size += size
	if err == nil {
		g.bounds = append(g.bounds, at.offset+uint32(len(head)+len(tail)))
		g.unsynced = true
	}
	s.mu.Unlock()
	if err != nil {
		w.active = nil
		w.failures++
		if at.offset == 0 {
			s.removeSegment(g)
			size = 0
		}
		s.growthFailed("writing a cluster", err, size)
		return nowhere
	}
	w.failures = 0
	s.stats.writes.Add(1)
	s.stats.writeBytes.Add(size)
	if w.sinceSync += size; w.sinceSync >= earlySyncBytes {
		w.sinceSync = 0
		s.toSync.Raise()
	}
	return at
}

func (s *Store) startSegment() error {
	w := &s.writer
	s.mu.Lock()
	if w.active != nil {
		w.active.bounds, w.active = slices.Clone(w.active.bounds), nil // without the spare capacity
	}
	w.lastSegment++
	for w.lastSegment == 0 || s.index.segments[w.lastSegment] != nil { // after 2^32 segments
		w.lastSegment++
	}
	s.mu.Unlock()

	file, err := s.dir.Create(segmentName(w.lastSegment))
	if err != nil {
		return err
	}
	w.active = &segment{number: w.lastSegment, file: file, bounds: []uint32{0}}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.index.addSegment(w.active)
	s.dirUnsynced = true
	return nil
}
