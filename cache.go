package coopcache

import "context"

// A Store holds objects by key. It may drop any object at any time, but once
// Put or Delete has returned nil it never returns what the key held before.
// It is safe for concurrent use.
type Store interface {
	// Get returns the key's object, or [ErrNotFound] if it is absent or expired.
	Get(ctx context.Context, key string) (Object, error)

	// Put replaces the key's object. It refuses what [CheckSize] refuses.
	Put(ctx context.Context, key string, obj Object) error

	// Delete removes the key's object. An absent key is no error.
	Delete(ctx context.Context, key string) error
}

// A Loader gets an object from the origin. The cache assigns its version.
type Loader func(ctx context.Context, key string) (Object, error)

// A Cache is a Store that fills its own misses, with one load a key at a time.
//
// On a miss one caller gets the key's lease and runs its own loader, on its
// own goroutine and with its own context. Later callers wait. What they get
// depends on how the lease ends:
//
//   - The loader returns an object: it is stored, and every waiter gets it.
//   - The loader returns an object and [ErrPrivate]: its caller gets the object
//     and a nil error. All waiters run their own loaders at once, and nothing
//     is stored.
//   - The loader returns another error, [ErrNotFound] included: every waiter
//     gets that error, and nothing is stored.
//   - The holder's context ends, or its loader panics: the lease passes to a
//     waiter. The panic goes on up the holder's stack.
//   - A Put or Delete of the key voids the lease: the waiters start again, and
//     the holder gets what it loaded, which is not stored.
//
// A loaded object has the tier [TierOrigin], and version zero if it went to
// its own caller alone.
type Cache interface {
	Store

	// Fetch returns the key's object, and loads it on a miss.
	Fetch(ctx context.Context, key string, load Loader) (Object, error)

	// Refresh is Fetch for a caller that has found an object too old: any
	// version up to stale counts as a miss. So the callers that refresh one
	// version share one load. Until that load is stored, Get and Fetch still
	// return the old object.
	Refresh(ctx context.Context, key string, stale uint64, load Loader) (Object, error)
}
