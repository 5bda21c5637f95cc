package disk

import (
	"bytes"
	"context"
	"sync"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vfs"
)

// maxAttempts bounds the search for an object. Each attempt after the first
// follows someone else's read of its cluster, or a move to another.
const maxAttempts = 16

// A read is one caller's read of a cluster, which others wait for.
type read struct {
	done  chan struct{}
	items []*item // those that were live when it ended; set before done is closed
}

// get serves Get and GetCluster. If cluster is not nil, it receives the items
// that go with the object.
func (s *Store) get(ctx context.Context, key string, cluster *[]*item) (coopcache.Object, error) {
	hash := s.hash(key)
	tier := coopcache.TierMemory
	var shared []*item // from the read that this call last waited for
	for range maxAttempts {
		s.mu.Lock()
		if s.closed {
			s.mu.Unlock()
			return coopcache.Object{}, coopcache.ErrClosed
		}
		if it := s.buffer.items[hash]; it != nil {
			if cluster != nil {
				// First, since the request moves the object away from those that it came with.
				*cluster = s.buffer.relatives(it)
			}
			obj, err := s.serve(it, key, tier)
			s.mu.Unlock()
			return obj, err
		}
		at := s.index.locate(hash)
		if at == nowhere {
			s.mu.Unlock()
			break
		}
		tier = coopcache.TierDisk
		if obj, ok := s.serveShared(shared, key, at); ok {
			s.mu.Unlock()
			if cluster != nil {
				*cluster = shared
			}
			return obj, nil
		}
		if r := s.reads[at]; r != nil {
			s.mu.Unlock()
			select {
			case <-r.done:
				shared = r.items
				continue
			case <-ctx.Done():
				return coopcache.Object{}, ctx.Err()
			}
		}
		s.reads[at] = &read{done: make(chan struct{})}
		where := s.extent(at)
		s.mu.Unlock()

		if obj, settled, err := s.fetch(ctx, where, key, hash, cluster); settled {
			return obj, err
		}
	}
	s.stats.misses.Add(1)
	return coopcache.Object{}, coopcache.ErrNotFound
}

// serve answers a request for key with the item of its hash, under the lock.
func (s *Store) serve(it *item, key string, tier coopcache.Tier) (coopcache.Object, error) {
	expired := !it.expires.IsZero() && it.expired(s.cfg.Clock.Now())
	if expired {
		s.forget(it.hash)
	}
	if expired || it.key != key {
		s.stats.misses.Add(1)
		return coopcache.Object{}, coopcache.ErrNotFound
	}
	if tier == coopcache.TierDisk {
		s.stats.diskHits.Add(1)
	} else {
		s.stats.memoryHits.Add(1)
		if it.requests == 0 {
			s.stats.prefetchHits.Add(1)
		}
	}
	it.used = it.used || s.countsAsUse(key)
	s.buffer.request(it)
	return it.object(tier), nil
}

// serveShared answers from another call's read, under the lock, if the key is
// still there. A large object leaves the buffer cache before its waiters wake.
func (s *Store) serveShared(items []*item, key string, at address) (coopcache.Object, bool) {
	for _, it := range items {
		if it.key == key && it.home == at && !it.expired(s.cfg.Clock.Now()) {
			if s.countsAsUse(key) {
				s.index.markUsed(it.hash)
			}
			s.stats.diskHits.Add(1)
			return it.object(coopcache.TierDisk), true
		}
	}
	return coopcache.Object{}, false
}

// fetch reads a cluster into the buffer cache, and answers the request unless
// the object was moved, replaced or lost meanwhile.
func (s *Store) fetch(ctx context.Context, where extent, key string, hash uint64, cluster *[]*item) (obj coopcache.Object, settled bool, err error) {
	items, size, readErr := s.readCluster(where)
	s.stats.reads.Add(1)
	s.stats.readBytes.Add(size)

	s.mu.Lock()
	items = s.stillAt(where.at, items)
	s.reads[where.at].items = items
	close(s.reads[where.at].done)
	delete(s.reads, where.at)
	for _, it := range items {
		if s.buffer.items[it.hash] == nil {
			it.home = where.at
			s.versions.Observe(it.version)
			s.admit(it)
			if it.hash != hash {
				s.stats.prefetched.Add(1)
			}
		}
	}
	lost := false
	if it := s.buffer.items[hash]; it != nil {
		obj, err = s.serve(it, key, coopcache.TierDisk)
		settled = true
	} else if lost = !s.closed && s.index.locate(hash) == where.at; lost {
		s.index.erase(hash)
	}
	s.trim()
	backlog := s.backlog()
	s.mu.Unlock()

	if lost {
		s.readFailed(where.at, readErr)
	}
	if cluster != nil {
		*cluster = items
	}
	if s.cfg.OnRead != nil {
		s.cfg.OnRead(size)
	}
	if backlog {
		s.awaitWriter(ctx)
	}
	return obj, settled, err
}

// stillAt keeps the items that the index finds at an address. The others were
// deleted, replaced or moved after their cluster was written.
func (s *Store) stillAt(at address, items []*item) []*item {
	live := items[:0]
	for _, it := range items {
		if s.index.locate(it.hash) == at {
			live = append(live, it)
		}
	}
	return live
}

// An extent is what it takes to read a cluster without the lock. If the cleaner
// removes the segment first, the read fails, and the index no longer leads there.
type extent struct {
	at     address
	length uint32
	file   vfs.File
}

func (s *Store) extent(at address) extent {
	g := s.index.segments[at.segment]
	return extent{at, g.clusterLength(at.offset), g.file}
}

var readBuffers = sync.Pool{New: func() any { return new([]byte) }}

// readCluster returns every object of a cluster, and the cluster's weight.
func (s *Store) readCluster(where extent) (items []*item, size int64, err error) {
	var buf []byte
	pooled := int64(where.length) <= s.cfg.ClusterBytes+clusterHeaderBytes
	if pooled {
		p := readBuffers.Get().(*[]byte)
		defer readBuffers.Put(p)
		if len(*p) < int(where.length) {
			*p = make([]byte, s.cfg.ClusterBytes+clusterHeaderBytes)
		}
		buf = (*p)[:where.length]
	} else {
		buf = make([]byte, where.length)
	}
	if _, err := where.file.ReadAt(buf, int64(where.at.offset)); err != nil {
		return nil, 0, err
	}
	records, err := decodeCluster(buf, where.at.seed(s.salt))
	items = make([]*item, len(records))
	for i, r := range records {
		// A value that pointed into the cluster would keep all of it in memory.
		if pooled || len(records) > 1 {
			r.value = bytes.Clone(r.value)
		}
		items[i] = s.newItem(r)
	}
	return items, s.clusterSize(items), err
}

func (s *Store) clusterSize(items []*item) int64 {
	size := s.cfg.overhead(clusterHeaderBytes)
	for _, it := range items {
		size += it.size
	}
	return size
}
