package disk

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/coopcache/coopcache"
)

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
// it. After a failure, it is also what tries the disk again. It reports only what
// fails while it runs: a cluster whose sync failed earlier is not written again.
func (s *Store) Flush(ctx context.Context) error {
	s.mu.Lock()
	closed := s.closed
	s.mu.Unlock()
	if closed {
		return coopcache.ErrClosed
	}
	return s.flush(ctx)
}

// flush tries again if the file system turned out to be full, now that the
// cleaner knows of it.
func (s *Store) flush(ctx context.Context) (err error) {
	for range maxFailures {
		s.mu.Lock()
		failures, refusals := s.stats.writeErrors.Load(), s.refusals
		s.mu.Unlock()
		if err := s.flushOnce(ctx); err != nil {
			return err
		}
		s.mu.Lock()
		failures, refusals, err = s.stats.writeErrors.Load()-failures, s.refusals-refusals, s.lastErr
		s.mu.Unlock()
		if failures == 0 {
			return nil
		}
		if failures > refusals {
			break
		}
	}
	return err
}

func (s *Store) flushOnce(ctx context.Context) error {
	if err := s.writer.take(ctx); err != nil {
		return err
	}
	now := s.cfg.Clock.Now()
	s.mu.Lock()
	s.nextFlush = now.Add(s.cfg.FlushInterval)
	if !now.Before(s.limitUntil) {
		s.limit.Store(s.cfg.MaxBytes)
	}
	unwritten := slices.Collect(s.buffer.unwritten.all())
	s.mu.Unlock()
	s.writer.failures = 0
	s.retryRemovals()
	s.separatePins()
	if s.limit.Load() < s.cfg.MaxBytes {
		s.makeRoom(0, 0) // for the index file, which may be waiting to grow
	}
	s.writer.release()

	if err := s.writeItems(ctx, unwritten); err != nil {
		return err
	}
	return s.sync(ctx)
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

func (s *Store) syncSegments(ctx context.Context) error {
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
	return nil
}

// sync makes the clusters durable, and then the slots that point to them.
func (s *Store) sync(ctx context.Context) error {
	if err := s.syncSegments(ctx); err != nil {
		return err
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
