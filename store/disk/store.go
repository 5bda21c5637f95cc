package disk

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/intake"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/internal/pinned"
	"github.com/coopcache/coopcache/internal/version"
	"github.com/coopcache/coopcache/internal/vfs"
)

// A Store keeps objects in a directory, behind a buffer cache. It is safe for
// concurrent use.
type Store struct {
	cfg      Config
	dir      vfs.Dir
	salt     uint64
	hashMask uint64 // all ones; tests narrow it to make keys collide
	versions version.Source
	stats    counters
	commits  atomic.Uint64 // numbers the calls of commit
	limit    atomic.Int64  // MaxBytes, or less while the file system is full; changes under mu

	// Whoever needs several turns takes them in this order.
	writer    writer
	syncing   turn // so that no Flush returns while another still syncs its clusters
	indexFile indexFile
	notes     notes

	loops                     *loop.Group
	toWrite, toSync, toCommit loop.Signal
	done                      chan struct{} // closed when Close has finished

	mu          sync.Mutex // guards the rest, and is never held across I/O
	index       index
	buffer      *buffer
	queue       queue
	flood       floodGuard
	reads       map[address]*read // under way
	limitUntil  time.Time         // when a lowered limit is lifted
	refusals    int64             // the write errors that the cleaner can mend: see growthFailed
	nextFlush   time.Time
	nextLog     time.Time
	lastErr     error // the latest failure to write
	dirUnsynced bool
	closed      bool
}

var (
	_ coopcache.Store     = (*Store)(nil)
	_ coopcache.Lister    = (*Store)(nil)
	_ coopcache.Inspector = (*Store)(nil)
)

// hash names a key in the index and the buffer cache. Keys with one hash share
// a place, so the Put of one evicts the other; every read compares whole keys.
func (s *Store) hash(key string) uint64 { return xxh3.HashStringSeed(key, s.salt) & s.hashMask }

// Get returns the key's object, with [coopcache.TierMemory] if the buffer cache
// held it and [coopcache.TierDisk] if its cluster had to be read. An object that
// is damaged or unreadable is a miss.
func (s *Store) Get(ctx context.Context, key string) (coopcache.Object, error) {
	return s.get(ctx, key, nil)
}

// GetCluster is Get, and returns the other live objects of the key's cluster as
// well. objects[i] belongs to keys[i], and the key asked for comes first. If the
// buffer cache holds that one, no disk is read: the others are then those in
// memory with which it would be grouped. They do not count as requested.
func (s *Store) GetCluster(ctx context.Context, key string) (keys []string, objects []coopcache.Object, err error) {
	var others []*item
	obj, err := s.get(ctx, key, &others)
	if err != nil {
		return nil, nil, err
	}
	keys, objects = []string{key}, []coopcache.Object{obj}
	now := s.cfg.Clock.Now()
	for _, it := range others {
		if it.key != key && !it.expired(now) {
			keys, objects = append(keys, it.key), append(objects, it.object(obj.Tier))
		}
	}
	return keys, objects, nil
}

// Put replaces the key's object, which reaches the disk within FlushInterval.
// It keeps a Version that is not zero. If the key is on disk, Put first does
// what Delete does, and fails as Delete does; a new key costs no sync.
func (s *Store) Put(ctx context.Context, key string, obj coopcache.Object) error {
	if err := coopcache.CheckSize(key, obj.Value); err != nil {
		return err
	}
	key, obj.Value = strings.Clone(key), intake.Trim(obj.Value)
	it := s.newItem(record{key: key, value: obj.Value, version: obj.Version, expires: obj.Expires})
	now := s.cfg.Clock.Now()

	s.mu.Lock()
	if s.closed {
		s.mu.Unlock()
		return coopcache.ErrClosed
	}
	if s.versions.Observe(it.version); it.version == 0 {
		it.version = s.versions.Next(now)
	}
	s.flood.put(it, s.limit.Load(), now)
	it.used = s.wanted(it.hash) // a key stays in use when its object is replaced
	onDisk := s.forget(it.hash)
	s.admit(it)
	s.buffer.request(it)
	s.trim()
	backlog, durable := s.backlog(), pinned.Key(key) && !s.queue.stalled
	s.mu.Unlock()

	s.stats.puts.Add(1)
	if backlog {
		s.awaitWriter(ctx)
	}
	if durable {
		if err := s.persist(ctx, it); err != nil {
			return err
		}
	}
	if onDisk {
		return s.commit(ctx)
	}
	return nil
}

// Delete removes the key's object. Once it has returned nil, no crash or damage
// brings the object back. That costs a sync if the key is on disk.
//
// It fails if the disk takes no change at all, not even the removal of a file,
// or if ctx ends first. The object is then gone from this Store, but may be
// found by the next one.
func (s *Store) Delete(ctx context.Context, key string) error {
	hash := s.hash(key)
	s.mu.Lock()
	if s.closed {
		s.mu.Unlock()
		return coopcache.ErrClosed
	}
	onDisk := s.forget(hash)
	s.mu.Unlock()

	s.stats.deletes.Add(1)
	if onDisk {
		return s.commit(ctx)
	}
	return nil
}

// forget drops what a hash names, and reports whether that needs a commit to last.
func (s *Store) forget(hash uint64) (onDisk bool) {
	if it := s.buffer.items[hash]; it != nil {
		if it.part == &s.buffer.pinned {
			s.index.pins.Remove(hash)
		}
		s.buffer.remove(it)
	}
	return s.index.erase(hash)
}

func (s *Store) newItem(r record) *item {
	it := &item{record: r, hash: s.hash(r.key), size: s.cfg.weigh(&r)}
	if s.cfg.Grouping != Ungrouped && it.size <= min(s.cfg.groupBytes(), maxGroupedBytes) && !pinned.Key(r.key) {
		it.groupable, it.path = true, s.cfg.GroupKey(r.key)
	}
	return it
}
