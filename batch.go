package coopcache

import "context"

// A Result is what a read or a load of one key in a batch came to: what
// [Cache.Fetch] or a [Loader] would have returned for that key.
type Result struct {
	Object Object
	Err    error
}

// A BatchLoader is a [Loader] for many keys. It returns one result for each, in their order.
type BatchLoader func(ctx context.Context, keys []string) []Result

// A Batcher is a [Cache] that reads many keys for less than it costs to read each.
// Both methods return one result for each key, in their order. A batch is not a
// snapshot: each key is read at its own moment.
type Batcher interface {
	// GetMany is Get for each key. It may miss an object that Get would find by a
	// longer search, which FetchMany makes before it loads.
	GetMany(ctx context.Context, keys []string) []Result

	// FetchMany is Refresh for each key, with the stale version at the same index.
	// A key beyond the end of stale has none, so with nil it is Fetch for each.
	//
	// It takes the leases that are free, and loads those keys with one call. It waits
	// for other callers' leases only once it holds none, so batches that overlap cannot
	// deadlock. If such a lease ends with nothing for its waiters, it loads again.
	FetchMany(ctx context.Context, keys []string, stale []uint64, load BatchLoader) []Result
}
