package disk

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vfs"
)

// A turn is a lock that may be held across I/O: a wait for it ends with its context.
type turn chan struct{}

func (t turn) take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	default:
	}
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t turn) release() { <-t }

// An indexFile is the state of the index on disk. Its turn guards it.
type indexFile struct {
	turn
	file    vfs.File // nil after a failure, until it is rebuilt
	pages   int      // its length
	removed bool     // there is durably no index file, so nothing can come back
	covered uint64   // the commits up to this number are durable
	closed  bool
}

// commit returns nil once no crash can bring back an object that was erased
// before the call. Callers that wait together share one sync.
func (s *Store) commit(ctx context.Context) error {
	number := s.commits.Add(1)
	f := &s.indexFile
	if err := f.take(ctx); err != nil {
		return err
	}
	defer f.release()
	switch {
	case number <= f.covered:
		return nil
	case f.closed:
		return coopcache.ErrClosed
	}
	return s.commitInTurn()
}

// commitInTurn updates the index file. If it cannot, it removes the file:
// the store goes on from the index in memory, and a crash finds it empty.
func (s *Store) commitInTurn() error {
	f := &s.indexFile
	number := s.commits.Load()
	s.mu.Lock()
	pages := slices.Sorted(maps.Keys(s.index.stale))
	clear(s.index.stale)
	s.mu.Unlock()

	var dead []int
	if f.file != nil && len(pages) > 0 {
		var err error
		if dead, err = s.writePages(pages); err != nil {
			s.writeFailed("updating the index file", err)
			f.abandon()
		}
	}
	if f.file == nil {
		if err := s.removeIndexFile(); err != nil {
			s.writeFailed("removing the index file", err)
			s.markStale(pages)
			return fmt.Errorf("disk: an old object may come back after a crash: %w", err)
		}
		dead = s.deadSlots(pages)
	}
	s.freeSlots(dead)
	f.covered = number
	return nil
}

// writePages writes pages, which are in order, and syncs them. It returns the
// slots of the dead entries that the file now surely does not hold.
func (s *Store) writePages(pages []int) (dead []int, err error) {
	const maxRun = 16
	f := &s.indexFile
	buf := make([]byte, min(len(pages), maxRun)*pageBytes)
	for len(pages) > 0 {
		first, n := pages[0], 0
		growing := first >= f.pages
		s.mu.Lock()
		// A run does not cross the end of the file, so that overwriting never needs room.
		for ; n < min(len(pages), maxRun) && pages[n] == first+n && growing == (first+n >= f.pages); n++ {
			dead = s.index.encodePage(buf[n*pageBytes:][:pageBytes], s.salt, first+n, dead)
		}
		s.mu.Unlock()

		if _, err := f.file.WriteAt(buf[:n*pageBytes], int64(first)*pageBytes); err != nil {
			if !growing || f.file.Truncate(int64(f.pages)*pageBytes) != nil {
				return nil, err
			}
			// Slots past the end lead nowhere, so the rest can wait for room.
			s.markStale(pages)
			s.growthFailed("extending the index file", err, 0)
			dead = append(dead, s.deadSlots(pages)...)
			break
		}
		f.pages = max(f.pages, first+n)
		pages = pages[n:]
	}
	s.stats.syncs.Add(1)
	return dead, f.file.Sync()
}

// abandon gives up on the file: after a failed write or sync, nobody knows what it holds.
func (f *indexFile) abandon() {
	// Where a directory cannot be synced, emptying the file is what lasts.
	if f.file.Truncate(0) == nil {
		_ = f.file.Sync()
	}
	f.file.Close()
	f.file = nil
}

func (s *Store) removeIndexFile() error {
	f := &s.indexFile
	if f.removed {
		return nil
	}
	if err := s.dir.Remove(indexName); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	err := s.dir.Sync()
	f.removed = err == nil
	return err
}

// saveIndex brings the index file up to date, and rebuilds it if it was
// abandoned. It fails only as commit does.
func (s *Store) saveIndex() error {
	f := &s.indexFile
	if f.file == nil {
		if err := s.commitInTurn(); err != nil {
			return err
		}
		file, err := s.dir.Create(indexName)
		if err != nil {
			s.writeFailed("creating the index file", err)
			return nil
		}
		f.file, f.pages, f.removed = file, 0, false
		s.mu.Lock()
		s.index.markAllStale()
		s.dirUnsynced = true
		s.mu.Unlock()
	}
	return s.commitInTurn()
}

func (s *Store) markStale(pages []int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, page := range pages {
		s.index.stale[page] = struct{}{}
	}
}

func (s *Store) deadSlots(pages []int) (dead []int) {
	for _, page := range pages {
		s.mu.Lock()
		for slot := page * slotsPerPage; slot < min((page+1)*slotsPerPage, s.index.slots); slot++ {
			if s.index.entry(slot).dead() {
				dead = append(dead, slot)
			}
		}
		s.mu.Unlock()
	}
	return dead
}

// freeSlots frees the entries that were not revived while their slots were erased.
func (s *Store) freeSlots(dead []int) {
	for batch := range slices.Chunk(dead, entriesPerBlock) {
		s.mu.Lock()
		for _, slot := range batch {
			if s.index.entry(slot).dead() {
				s.index.free(slot)
			}
		}
		s.mu.Unlock()
	}
}
