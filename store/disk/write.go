package disk

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/coopcache/coopcache"
)

// A writer is the state of whoever appends to segments or removes them. Its turn guards it.
type writer struct {
	turn
	active      *segment // the one that grows, or nil
	lastSegment uint32
	buf         []byte
	cleaning    *cleaning
	undeleted   []*segment // no longer in the index, but their files could not be removed
	failures    int        // in a row; at maxFailures nothing is tried until the next flush
	closed      bool
}

const maxFailures = 3

// Step does the periodic work of a store whose Config is Manual: it calls
// [Store.Flush] if FlushInterval has passed since the last time.
func (s *Store) Step(ctx context.Context) {
	s.mu.Lock()
	due := !s.cfg.Clock.Now().Before(s.nextFlush)
	s.mu.Unlock()
	if due {
		_ = s.Flush(ctx) // a failure is logged
	}
}

// Flush writes and syncs every object put so far, so that a crash does not lose
// it. After a failure, it is also what tries the disk again.
func (s *Store) Flush(ctx context.Context) error {
	s.mu.Lock()
	closed := s.closed
	s.mu.Unlock()
	if closed {
		return coopcache.ErrClosed
	}
	return s.flush(ctx)
}

func (s *Store) flush(ctx context.Context) error {
	if err := s.writer.take(ctx); err != nil {
		return err
	}
	now := s.cfg.Clock.Now()
	s.mu.Lock()
	s.nextFlush = now.Add(s.cfg.FlushInterval)
	if !now.Before(s.limitUntil) {
		s.limit = s.cfg.MaxBytes
	}
	failures := s.stats.writeErrors.Load()
	unwritten := slices.Collect(s.buffer.unwritten.all())
	s.mu.Unlock()
	s.writer.failures = 0
	s.retryRemovals()
	s.writer.release()

	if err := s.writeItems(ctx, unwritten); err != nil {
		return err
	}
	if err := s.sync(ctx); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stats.writeErrors.Load() != failures {
		return s.lastErr
	}
	return nil
}

// writeItems writes the queue, and those of items that are still only in memory.
func (s *Store) writeItems(ctx context.Context, items []*item) error {
	for i, it := range items {
		items[i] = nil // it may leave the buffer cache long before the loop ends
		s.mu.Lock()
		wanted := it.home == nowhere && !it.queued && s.buffer.holds(it)
		if wanted {
			s.enqueue(s.buffer.groupOnFlush(it))
		}
		s.mu.Unlock()
		if wanted {
			if err := errors.Join(s.drain(ctx), ctx.Err()); err != nil {
				return err
			}
		}
	}
	return s.drain(ctx)
}

// sync makes the clusters durable, and then the slots that point to them.
func (s *Store) sync(ctx context.Context) error {
	if err := s.syncing.take(ctx); err != nil {
		return err
	}
	defer s.syncing.release()
	var unsynced []*segment
	s.mu.Lock()
	for _, g := range s.index.byAge {
		if g.unsynced {
			unsynced, g.unsynced = append(unsynced, g), false
		}
	}
	s.mu.Unlock()
	for _, g := range unsynced {
		s.stats.syncs.Add(1)
		if err := g.file.Sync(); err != nil && !errors.Is(err, fs.ErrClosed) {
			s.writeFailed("syncing a segment", err)
		}
	}

	if err := s.indexFile.take(ctx); err != nil {
		return err
	}
	defer s.indexFile.release()
	if s.indexFile.closed {
		return coopcache.ErrClosed
	}
	if err := s.saveIndex(); err != nil {
		return err
	}
	s.syncDir()
	return nil
}

func (s *Store) syncDir() {
	s.mu.Lock()
	needed := s.dirUnsynced
	s.dirUnsynced = false
	s.mu.Unlock()
	if !needed {
		return
	}
	s.stats.syncs.Add(1)
	if err := s.dir.Sync(); err != nil {
		s.mu.Lock()
		s.dirUnsynced = true
		s.mu.Unlock()
		s.writeFailed("syncing the directory", err)
	}
}

// writeStep is the background writer. It starts cleaning a segment early, a
// cluster at a time, so that no write has to wait for all of it.
func (s *Store) writeStep(ctx context.Context) (worked bool) {
	if s.drain(ctx) != nil || s.writer.take(ctx) != nil {
		return false
	}
	defer s.writer.release()
	return !s.hasRoom(2*s.cfg.segmentBytes(), 0) && s.cleanStep()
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
	if len(items) == 0 || size > s.cfg.MaxBytes/2 {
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
	if g := w.active; g == nil || max(g.size, int64(g.end()))+size > s.cfg.segmentBytes() {
		if err := s.startSegment(); err != nil {
			w.failures++
			s.writeFailed("creating a segment", err)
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
		}
		s.writeFailed("writing a cluster", err)
		return nowhere
	}
	w.failures = 0
	s.stats.writes.Add(1)
	s.stats.writeBytes.Add(size)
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
