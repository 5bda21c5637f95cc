package local

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/internal/listing"
	"github.com/coopcache/coopcache/internal/pinned"
)

// This file tells what the store holds without reading it. The answers decide only what
// is copied, never what is served, so they need not be exact.

const maxPinnedKeys = 1024

// Version returns the version of the key's object, or 0 if there is none that may be served.
func (s *Store) Version(ctx context.Context, key string) uint64 {
	info, err := listing.Inspect(ctx, s.Store, key)
	s.mu.Lock()
	defer s.mu.Unlock()
	_, keyFloor := s.journal.Mark(key)
	if a := s.active[key]; err != nil || a != nil && a.blocksReads() || info.Version <= keyFloor || !s.serves(info) {
		return 0
	}
	return info.Version
}

func (s *Store) serves(info coopcache.Info) bool {
	return info.Key != s.Reserved && s.floor.Load().allows(xxh3.HashString(info.Key), info.Version)
}

// Has reports whether the key has an object. That needs no I/O unless the store is suspect.
func (s *Store) Has(ctx context.Context, key string) bool {
	if _, inspects := s.Store.(coopcache.Inspector); inspects && !s.Suspect.Load() {
		return listing.Has(ctx, s.Store, key)
	}
	return s.Version(ctx, key) != 0
}

// List returns a page of the keys, which may be empty before the end. The first page
// starts with the pinned keys that this run has seen, since they are the worst to lose.
func (s *Store) List(ctx context.Context, from coopcache.Cursor) (keys []string, next coopcache.Cursor, err error) {
	if from == "" {
		s.mu.Lock()
		keys = slices.Sorted(maps.Keys(s.pinned))
		s.mu.Unlock()
	}
	page, next, err := listing.Page(ctx, s.Store, from, protocol.MaxPageKeys)
	for _, info := range page {
		if s.serves(info) {
			keys = append(keys, info.Key)
		}
	}
	return keys, next, err
}

// Empty reports whether the store lists nothing.
func (s *Store) Empty(ctx context.Context) bool {
	for cursor := coopcache.Cursor(""); ; {
		page, next, err := listing.Page(ctx, s.Store, cursor, 1)
		if cursor = next; err != nil || len(page) > 0 || next == "" {
			return err == nil && len(page) == 0
		}
	}
}

// notePinned runs under the lock.
func (s *Store) notePinned(key string) {
	if pinned.Key(key) && !s.pinned[key] && len(s.pinned) < maxPinnedKeys {
		s.pinned[strings.Clone(key)] = true
	}
}
