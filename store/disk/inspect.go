package disk

import (
	"context"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
)

// Has reports whether the index or the buffer cache has the key. It does no I/O,
// so it is also true of an object on disk that has expired or is damaged.
func (s *Store) Has(_ context.Context, key string) bool {
	it, where, err := s.peek(s.hash(key))
	if it != nil {
		return it.key == key && !it.expired(s.cfg.Clock.Now())
	}
	return err == nil && where.at != nowhere
}

// Inspect describes the key's object. For one that is only on disk it reads the
// listing of its cluster, and no value. It leaves the buffer cache as it is.
func (s *Store) Inspect(ctx context.Context, key string) (coopcache.Info, error) {
	if err := ctx.Err(); err != nil {
		return coopcache.Info{}, err
	}
	info, err := s.describe(s.hash(key), func(where extent) (info coopcache.Info, found bool) {
		s.readListing(where, func(l listed) bool {
			if found = string(l.key) == key; found {
				info = l.info()
			}
			return !found
		})
		return info, found
	})
	if err == nil && (info.Key != key || expired(info, s.cfg.Clock.Now())) {
		return coopcache.Info{}, coopcache.ErrNotFound
	}
	return info, err
}

func expired(info coopcache.Info, now time.Time) bool {
	return coopcache.Object{Expires: info.Expires}.Expired(now)
}

// describe finds a hash's object in memory, or has search look for it in its cluster.
func (s *Store) describe(hash uint64, search func(extent) (coopcache.Info, bool)) (coopcache.Info, error) {
	searched := nowhere
	// The cleaner may move the object, and remove its segment, during a search.
	for range maxAttempts {
		it, where, err := s.peek(hash)
		switch {
		case err != nil:
			return coopcache.Info{}, err
		case it != nil:
			return it.info(), nil
		case where.at == nowhere || where.at == searched:
			return coopcache.Info{}, coopcache.ErrNotFound
		}
		if info, ok := search(where); ok {
			return info, nil
		}
		searched = where.at
	}
	return coopcache.Info{}, coopcache.ErrNotFound
}

// peek returns a hash's item if it is in memory, or else its cluster, or neither.
func (s *Store) peek(hash uint64) (*item, extent, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, extent{}, coopcache.ErrClosed
	}
	if it := s.buffer.items[hash]; it != nil {
		return it, extent{}, nil
	}
	if at := s.index.locate(hash); at != nowhere {
		return nil, s.extent(at), nil
	}
	return nil, extent{}, nil
}

// listingGuess is the first read of a listing. It is enough for most clusters of
// one object, and no more than a device reads anyway.
const listingGuess = 256

// readListing calls each with the records of a cluster until it returns false. A
// listing that is damaged or unreadable has none. The keys are valid only during the call.
func (s *Store) readListing(where extent, each func(listed) bool) {
	p := readBuffers.Get().(*[]byte)
	defer readBuffers.Put(p)
	b := (*p)[:0]
	readTo := func(end int64) bool {
		if had := len(b); end > int64(had) {
			b = slices.Grow(b, int(end)-had)[:end]
			*p = b[:cap(b)]
			_, err := where.file.ReadAt(b[had:], int64(where.at.offset)+int64(had))
			return err == nil
		}
		return true
	}
	length := int64(min(where.length, maxClusterLength))
	if length >= clusterHeaderBytes && readTo(min(length, listingGuess)) && valuesOffset(b) <= length && readTo(valuesOffset(b)) {
		_ = decodeListing(b, where.at.seed(s.salt), each) // Get counts the damage, if anyone wants these objects
	}
}
