//go:build linux

package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
)

// diskMemoryBytes is the memory that each store has for objects.
const diskMemoryBytes = 32 << 20

type diskStore interface {
	Get(ctx context.Context, key string) (coopcache.Object, error)
	Put(ctx context.Context, key string, obj coopcache.Object) error
	io.Closer
}

type diskPeer struct {
	name string
	open func(dir string) (diskStore, error)
}

var diskPeers = []diskPeer{
	{"static", openClusters(disk.Static)},
	{"dynamic", openClusters(disk.Dynamic)},
	{"ungrouped", openClusters(disk.Ungrouped)},
	{"files", openFiles},
	{"pebble", openPebble},
}

func openClusters(grouping disk.Grouping) func(string) (diskStore, error) {
	return func(dir string) (diskStore, error) {
		return disk.Open(disk.Config{Dir: dir, MaxBytes: 8 << 30, MaxMemoryBytes: diskMemoryBytes, Grouping: grouping})
	}
}

// fileStore keeps one file for each object in 256 directories, as nginx and
// Squid's ufs do, behind a memory cache. It does the least that it can: no
// checksum, no rename and no sync.
type fileStore struct {
	dir    string
	memory *store.Memory
}

func openFiles(dir string) (diskStore, error) {
	for i := range 256 {
		if err := os.Mkdir(filepath.Join(dir, fmt.Sprintf("%02x", i)), 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return nil, err
		}
	}
	memory, err := store.NewMemory(store.Config{MaxBytes: diskMemoryBytes})
	return &fileStore{dir, memory}, err
}

func (s *fileStore) path(key string) string {
	h := fnv.New64a()
	h.Write([]byte(key))
	return fmt.Sprintf("%s/%02x/%016x", s.dir, byte(h.Sum64()), h.Sum64())
}

func (s *fileStore) Get(ctx context.Context, key string) (coopcache.Object, error) {
	if obj, err := s.memory.Get(ctx, key); err == nil {
		return obj, nil
	}
	value, err := os.ReadFile(s.path(key))
	if errors.Is(err, fs.ErrNotExist) {
		err = coopcache.ErrNotFound
	}
	if err != nil {
		return coopcache.Object{}, err
	}
	obj := coopcache.Object{Value: value}
	return obj, s.memory.Put(ctx, key, obj)
}

func (s *fileStore) Put(ctx context.Context, key string, obj coopcache.Object) error {
	return errors.Join(os.WriteFile(s.path(key), obj.Value, 0o600), s.memory.Put(ctx, key, obj))
}

func (s *fileStore) Close() error { return s.memory.Close() }

// pebbleStore is pebble tuned as a cache of large values: no log, no
// compression, Bloom filters, and values in blob files, which compactions do
// not rewrite. Its memtables come out of its cache.
type pebbleStore struct{ db *pebble.DB }

type silentPebbleLogger struct{ pebble.Logger }

func (silentPebbleLogger) Infof(string, ...any) {}

func openPebble(dir string) (diskStore, error) {
	opts := &pebble.Options{
		CacheSize:          diskMemoryBytes,
		MemTableSize:       diskMemoryBytes / 4,
		DisableWAL:         true,
		FormatMajorVersion: pebble.FormatNewest,
		Logger:             silentPebbleLogger{pebble.DefaultLogger},
	}
	opts.Levels[0].FilterPolicy = bloom.FilterPolicy(10)
	opts.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
	opts.Experimental.ValueSeparationPolicy = func() pebble.ValueSeparationPolicy {
		return pebble.ValueSeparationPolicy{Enabled: true, MinimumSize: 256, MaxBlobReferenceDepth: 1000, TargetGarbageRatio: 1}
	}
	db, err := pebble.Open(dir, opts)
	return pebbleStore{db}, err
}

func (s pebbleStore) Get(_ context.Context, key string) (coopcache.Object, error) {
	value, closer, err := s.db.Get([]byte(key))
	if errors.Is(err, pebble.ErrNotFound) {
		err = coopcache.ErrNotFound
	}
	if err != nil {
		return coopcache.Object{}, err
	}
	return coopcache.Object{Value: bytes.Clone(value)}, closer.Close()
}

func (s pebbleStore) Put(_ context.Context, key string, obj coopcache.Object) error {
	return s.db.Set([]byte(key), obj.Value, pebble.NoSync)
}

func (s pebbleStore) Close() error { return errors.Join(s.db.Flush(), s.db.Close()) }
