package disk

import (
	"context"
	"time"
)

// maxWriterWait is how long a call waits for the writer to shorten the
// queue. Past that the disk counts as stalled, and nobody waits for it.
const maxWriterWait = 5 * time.Second

// A queue holds the groups that wait to be written. Their items can still be
// served, even those that have left the buffer cache's three parts.
type queue struct {
	groups   [][]*item
	size     int64
	progress chan struct{} // closed when a group is done; nil while nobody waits
	stalled  bool
}

// trim evicts until the buffer cache is within its limit. An object that is not
// on disk yet, or that belongs with others than it lies with, starts a group.
func (s *Store) trim() {
	for {
		victim := s.buffer.victim()
		if victim == nil {
			return
		}
		if !victim.queued && !s.queue.stalled {
			if group := s.buffer.groupOnEviction(victim); group != nil {
				s.enqueue(group)
			}
		}
		if victim.queued {
			s.buffer.detach(victim)
		} else {
			s.release(victim)
		}
	}
}

// release lets an item go from memory.
func (s *Store) release(it *item) {
	s.buffer.remove(it)
	if it.home == nowhere {
		s.stats.dropped.Add(1)
	} else if it.used {
		s.index.markUsed(it.hash)
	}
}

func (s *Store) enqueue(group []*item) {
	for _, it := range group {
		it.queued = true
		s.queue.size += s.buffer.weigh(it)
	}
	s.queue.groups = append(s.queue.groups, group)
	// Waking the writer for each small group would cost more than writing it.
	if s.queue.size > s.cfg.queueBytes()/4 {
		s.toWrite.Raise()
	}
}

// dequeue ends the wait of the first group, whether or not it was written.
func (s *Store) dequeue() {
	for _, it := range s.queue.groups[0] {
		it.queued = false
		s.queue.size -= s.buffer.weigh(it)
		if it.part == nil && s.buffer.holds(it) {
			s.release(it)
		}
	}
	s.queue.groups[0] = nil
	s.queue.groups = s.queue.groups[1:]
	s.queue.stalled = false
	if s.queue.size <= s.cfg.queueBytes() {
		s.wakeWaiters()
	}
}

func (s *Store) wakeWaiters() {
	if s.queue.progress != nil {
		close(s.queue.progress)
		s.queue.progress = nil
	}
}

// backlog reports whether a call that has added to the queue must see it shrink.
func (s *Store) backlog() bool {
	if s.cfg.Manual {
		return len(s.queue.groups) > 0
	}
	return s.queue.size > s.cfg.queueBytes() && !s.queue.stalled && !s.closed
}

// awaitWriter holds a caller back until the queue is within its limit. If the
// caller cannot wait, what is evicted is dropped until the writer gets on.
func (s *Store) awaitWriter(ctx context.Context) {
	if s.cfg.Manual {
		_ = s.drain(context.WithoutCancel(ctx)) // a failure is logged, and costs only the objects
		return
	}
	s.mu.Lock()
	if !s.backlog() {
		s.mu.Unlock()
		return
	}
	if s.queue.progress == nil {
		s.queue.progress = make(chan struct{})
	}
	progress := s.queue.progress
	s.mu.Unlock()

	expired := make(chan struct{})
	timer := s.cfg.Clock.AfterFunc(maxWriterWait, func() { close(expired) })
	defer timer.Stop()
	select {
	case <-progress:
		return
	case <-ctx.Done():
	case <-expired:
		s.logError("disk: writes have stalled; serving from memory and from what is on disk", context.DeadlineExceeded)
	}
	s.mu.Lock()
	s.queue.stalled = s.queue.size > s.cfg.queueBytes()
	s.mu.Unlock()
}
