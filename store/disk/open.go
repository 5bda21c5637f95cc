package disk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/internal/pinned"
	"github.com/coopcache/coopcache/internal/vfs"
)

// Open opens the store in cfg.Dir, or makes one if the directory is absent or
// empty. It reads the index file, and no cluster but those of the HTTP cache's list
// of purges. It refuses a directory with [ErrLocked], [ErrForeign] or [ErrVersion],
// and leaves it untouched.
func Open(cfg Config) (*Store, error) {
	cfg, err := cfg.resolve()
	if err != nil {
		return nil, err
	}
	if cfg.InMemory {
		return open(cfg, vfs.NewMemory())
	}
	var s *Store
	dir, err := vfs.OpenDir(cfg.Dir)
	if err == nil {
		s, err = open(cfg, dir)
	}
	if err != nil {
		return nil, fmt.Errorf("disk: open %q: %w", cfg.Dir, err)
	}
	return s, nil
}

// open takes a resolved Config, and owns dir even if it fails.
func open(cfg Config, dir vfs.Dir) (*Store, error) {
	s := &Store{
		cfg:       cfg,
		dir:       dir,
		hashMask:  ^uint64(0),
		index:     newIndex(),
		buffer:    newBuffer(&cfg),
		reads:     map[address]*read{},
		nextFlush: cfg.Clock.Now().Add(cfg.FlushInterval),
		syncing:   make(turn, 1),
		writer:    writer{turn: make(turn, 1)},
		indexFile: indexFile{turn: make(turn, 1)},
		notes:     notes{turn: make(turn, 1)},
		loops:     loop.NewGroup(cfg.Clock),
		toWrite:   make(loop.Signal, 1),
		toSync:    make(loop.Signal, 1),
		toCommit:  make(loop.Signal, 1),
		done:      make(chan struct{}),
	}
	s.limit.Store(cfg.MaxBytes)
	if err := s.load(); err != nil {
		return nil, errors.Join(err, s.closeFiles())
	}
	if !cfg.Manual {
		s.loops.OnSignal(s.toWrite, s.writeStep)
		s.loops.OnSignal(s.toSync, once(s.syncSegments))
		s.loops.OnSignal(s.toCommit, once(s.commit))
		s.loops.Every(cfg.FlushInterval, func(ctx context.Context) { _ = s.Flush(ctx) })
	}
	return s, nil
}

// once makes a step of a job whose failure is logged, and tried again by the next flush.
func once(job func(context.Context) error) func(context.Context) bool {
	return func(ctx context.Context) bool {
		_ = job(ctx)
		return false
	}
}

func (s *Store) load() error {
	names, err := s.dir.List()
	if err != nil {
		return err
	}
	if s.salt, err = claim(s.dir, names, &s.cfg); err != nil {
		return err
	}
	if err := s.openSegments(names); err != nil {
		return err
	}
	if slices.Contains(names, indexName) {
		if err := s.loadIndex(); err != nil {
			return err
		}
	}
	// From here on, Delete takes a key that is not in the lookup table to be
	// absent from the disk. So the disk must hold just what was read: not a
	// slot that was unreadable this once, or erased only in the page cache.
	s.index.markAllStale()
	if err := errors.Join(s.saveIndex(), s.dir.Sync()); err != nil && !s.indexFile.removed {
		return err
	}
	for _, g := range slices.Clone(s.index.byAge) {
		if len(g.bounds) == 0 {
			s.removeSegment(g)
		}
	}
	if !s.hasRoom(0, 0) { // MaxBytes is lower than it was
		s.makeRoom(0, 0)
	}
	return nil
}

func (s *Store) openSegments(names []string) error {
	for _, name := range names {
		number, ok := parseSegmentName(name)
		if !ok {
			continue
		}
		s.writer.lastSegment = max(s.writer.lastSegment, number)
		file, err := s.dir.Open(name)
		if err != nil {
			return err
		}
		size, err := file.Size()
		s.index.addSegment(&segment{number: number, file: file, size: size})
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) loadIndex() error {
	f := &s.indexFile
	var err error
	if f.file, err = s.dir.Open(indexName); err != nil {
		return err
	}
	size, err := f.file.Size()
	if err != nil {
		return err
	}
	size = min(size, int64(maxSlots(s.cfg.MaxBytes))*slotBytes)
	buf := make([]byte, min(size, 64*pageBytes))
	var marked []address
	for at := int64(0); at < size; at += int64(len(buf)) {
		chunk := buf[:min(int64(len(buf)), size-at)]
		s.readSlots(chunk, at)
		for i := 0; i+slotBytes <= len(chunk); i += slotBytes {
			p, ok := s.loadSlot(int((at+int64(i))/slotBytes), chunk[i:i+slotBytes])
			if ok && p.marked() && len(marked) < 2*pinned.MaxObjects { // a crash may leave old marks beside the new
				marked = append(marked, p.at)
			}
		}
	}
	s.index.collectFree()
	for _, g := range s.index.byAge {
		slices.Sort(g.bounds)
		g.bounds = slices.Clone(slices.Compact(g.bounds))
		if extra := g.live - g.size; extra > 0 { // Config.Size weighs more than the file does
			g.size += extra
			s.index.size += extra
		}
	}
	s.loadPins(marked)
	if n := s.stats.damaged.Load(); n > 0 {
		s.cfg.Logger.Warn("disk: dropped damaged parts of the index file", "dir", s.cfg.Dir, "count", n)
	}

	f.pages = s.index.pages()
	if err := errors.Join(f.file.Truncate(int64(f.pages)*pageBytes), f.file.Sync()); err != nil {
		s.writeFailed("trimming the index file", err)
		f.abandon()
	}
	return nil
}

// readSlots fills b from the index file. A page that cannot be read is empty.
func (s *Store) readSlots(b []byte, at int64) {
	if _, err := s.indexFile.file.ReadAt(b, at); err == nil {
		return
	}
	for page := range slices.Chunk(b, pageBytes) {
		if _, err := s.indexFile.file.ReadAt(page, at); err != nil {
			clear(page)
			s.stats.damaged.Add(1)
		}
		at += pageBytes
	}
}

// loadSlot enters a slot in the index, and reports whether it leads to an object.
func (s *Store) loadSlot(slot int, b []byte) (p pointer, ok bool) {
	if [slotBytes]byte(b) == [slotBytes]byte{} {
		return p, false
	}
	if p, ok = decodePointer(b, s.salt, slot); !ok {
		s.stats.damaged.Add(1)
		return p, false
	}
	s.writer.lastSegment = max(s.writer.lastSegment, p.at.segment)
	if s.index.erase(p.hash) {
		s.stats.damaged.Add(1) // two slots for one key: either may be the old one
		return p, false
	}
	g := s.index.segments[p.at.segment]
	if g == nil {
		return p, false
	}
	s.index.revive(s.index.addAt(slot, p.hash), p.at, int64(p.size))
	// Neighbouring slots mostly lead to one cluster.
	if cluster := []uint32{p.at.offset, p.at.offset + p.length}; !slices.Equal(g.bounds[max(len(g.bounds)-2, 0):], cluster) {
		g.bounds = append(g.bounds, cluster...)
	}
	return p, true
}

// Close writes and syncs what is only in memory, so that the next Open finds
// every object, and unlocks the directory.
func (s *Store) Close() error {
	s.mu.Lock()
	closed := s.closed
	s.closed = true
	s.wakeWaiters()
	s.mu.Unlock()
	if closed {
		<-s.done
		return nil
	}
	defer close(s.done)
	s.loops.Stop()
	s.closeNotes()

	ctx := context.Background()
	err := s.flush(ctx)
	_ = s.writer.take(ctx) // cannot fail: ctx never ends
	defer s.writer.release()
	_ = s.indexFile.take(ctx)
	defer s.indexFile.release()
	s.writer.closed, s.indexFile.closed = true, true
	return errors.Join(err, s.closeFiles())
}

func (s *Store) closeFiles() error {
	var files []io.Closer
	if s.indexFile.file != nil {
		files = append(files, s.indexFile.file)
	}
	for _, g := range s.index.byAge {
		files = append(files, g.file)
	}
	var err error
	for _, f := range append(files, s.dir) {
		if closeErr := f.Close(); !errors.Is(closeErr, fs.ErrClosed) {
			err = errors.Join(err, closeErr)
		}
	}
	return err
}
