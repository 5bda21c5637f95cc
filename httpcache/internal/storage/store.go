// Package storage gives names to what the HTTP cache does with its store: read,
// put if absent, compare and swap, and take a lease. A [coopcache.Cache] offers
// all of these as loaders, and no other package of the cache writes one.
package storage

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/work"
	"github.com/coopcache/coopcache/internal/loop"
)

// A Store is a [coopcache.Cache] of records. A failure of it counts as a miss.
type Store struct {
	cache    coopcache.Cache
	pool     *work.Pool
	patience time.Duration // how long a swap waits for its turn

	mu  sync.Mutex
	ids *rand.Rand
}

// New returns a store over cache, whose IDs come from seed.
func New(cache coopcache.Cache, pool *work.Pool, patience time.Duration, seed uint64) *Store {
	return &Store{cache: cache, pool: pool, patience: patience, ids: rand.New(rand.NewPCG(seed, seed))}
}

// NewID returns a random number other than zero.
func (s *Store) NewID() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return max(s.ids.Uint64(), 1)
}

// succeeded reports whether a call of the store returned no error. It counts
// an error unless that is a miss, or the caller had left.
func (s *Store) succeeded(ctx context.Context, err error) bool {
	if err != nil && !errors.Is(err, coopcache.ErrNotFound) && ctx.Err() == nil && FaultOf(err) == rfc.NoFault {
		s.pool.Counts.StoreErrors.Add(1)
	}
	return err == nil
}

// Get returns the object under key.
func (s *Store) Get(ctx context.Context, key string) (coopcache.Object, bool) {
	obj, err := s.cache.Get(ctx, key)
	return obj, s.succeeded(ctx, err)
}

// Read returns the record under key, and its version, if it has that ID.
func (s *Store) Read(ctx context.Context, key string, id uint64) (record.Record, uint64, bool) {
	var rec record.Record
	obj, ok := s.Get(ctx, key)
	ok = ok && rec.Decode(obj.Value) == nil && rec.ID == id
	return rec, obj.Version, ok
}

// ForgetCopy has the next read of key go to its owner, past a hot copy of that version.
func (s *Store) ForgetCopy(ctx context.Context, key string, version uint64) {
	// Whatever it returns, a Refresh drops the hot copy.
	_, _ = s.cache.Refresh(ctx, key, version, func(context.Context, string) (coopcache.Object, error) {
		return coopcache.Object{}, ErrLookAgain
	})
}

// Delete removes key from every member, and voids its lease.
func (s *Store) Delete(ctx context.Context, key string) error {
	err := s.cache.Delete(ctx, key)
	s.succeeded(ctx, err)
	return err
}

// DeleteIf deletes the record under key, if it still has that ID.
func (s *Store) DeleteIf(ctx context.Context, key string, id uint64) {
	ctx = context.WithoutCancel(ctx)
	if _, _, ok := s.Read(ctx, key, id); ok {
		_ = s.Delete(ctx, key) // it is counted, and the record is then no worse than before
	}
}

// PutIfAbsent stores obj unless key holds something, and reports whether it now
// does. In an array it calls the key's owners, where a Put would call every member.
func (s *Store) PutIfAbsent(ctx context.Context, key string, obj coopcache.Object) bool {
	obj, err := s.cache.Fetch(ctx, key, func(context.Context, string) (coopcache.Object, error) { return obj, nil })
	return s.succeeded(ctx, err) && obj.Version != 0
}

// maxSwaps bounds the tries of a swap that other writers keep overtaking.
const maxSwaps = 16

// Swap replaces the record under key by what change makes of it, if it still
// has that ID. It cannot undo a purge: one that came before its lease has
// taken the ID away, and one that comes later voids the lease.
func (s *Store) Swap(ctx context.Context, key string, id, version uint64, change func(record.Record) coopcache.Object) bool {
	ctx, cancel := loop.WithTimeout(ctx, s.pool.Clock, s.patience)
	defer cancel()
	for range maxSwaps {
		leased, changed := false, false
		obj, err := s.cache.Refresh(ctx, key, version, func(ctx context.Context, key string) (coopcache.Object, error) {
			leased = true
			rec, _, ok := s.Read(ctx, key, id)
			if !ok {
				return coopcache.Object{}, ErrLookAgain
			}
			changed = true
			return change(rec), nil
		})
		if leased || err != nil {
			return changed && s.succeeded(ctx, err) && obj.Version != 0
		}
		var rec record.Record
		if rec.Decode(obj.Value) != nil || rec.ID != id {
			return false
		}
		version = obj.Version
	}
	return false
}

// Token returns the token under key, and makes one if there is none. It returns
// zero if the store fails, or a purge came in between.
func (s *Store) Token(ctx context.Context, key string) uint64 {
	mint := func(context.Context, string) (coopcache.Object, error) {
		return coopcache.Object{Value: record.Token(s.NewID())}, nil
	}
	var rec record.Record
	obj, err := s.cache.Fetch(ctx, key, mint)
	if err == nil && rec.Decode(obj.Value) != nil {
		if obj, err = s.cache.Refresh(ctx, key, obj.Version, mint); err == nil {
			err = rec.Decode(obj.Value)
		}
	}
	if !s.succeeded(ctx, err) || obj.Version == 0 {
		return 0
	}
	return rec.ID
}

// Put stores obj whatever key holds, and removes older copies from every member.
func (s *Store) Put(ctx context.Context, key string, obj coopcache.Object) error {
	err := s.cache.Put(ctx, key, obj)
	s.succeeded(ctx, err)
	return err
}

// Create stores what build returns under a key that holds nothing newer than the
// stale version, and reports whether it did. A nil result stores nothing. Build
// runs under the key's lease, so a Delete that it may not have seen cancels its result.
func (s *Store) Create(ctx context.Context, key string, stale uint64, build func() []byte) bool {
	built := false
	obj, err := s.cache.Refresh(ctx, key, stale, func(context.Context, string) (coopcache.Object, error) {
		value := build()
		if built = value != nil; !built {
			return coopcache.Object{}, ErrLookAgain
		}
		return coopcache.Object{Value: value}, nil
	})
	return s.succeeded(ctx, err) && built && obj.Version != 0
}

// Locked runs f while it has the lease of a key that never holds anything. In an
// array two callers can have it at once while members disagree on its owner.
func (s *Store) Locked(ctx context.Context, key string, f func() error) (err error) {
	turn, passOn := context.WithCancel(ctx)
	defer passOn()
	ran := false
	_, lockErr := s.cache.Fetch(turn, key, func(context.Context, string) (coopcache.Object, error) {
		ran, err = true, f()
		passOn() // a store gives the lease of a holder whose context has ended to one waiter
		return coopcache.Object{}, context.Canceled
	})
	if !ran {
		s.succeeded(ctx, lockErr)
		return cmp.Or(lockErr, errors.New("httpcache: the store holds a value where a lock should be"))
	}
	return err
}

// Outdated returns the members that share the store and run a release from before the list of purges.
func (s *Store) Outdated() []string {
	if array, ok := s.cache.(interface{ Outdated() []string }); ok {
		return array.Outdated()
	}
	return nil
}
