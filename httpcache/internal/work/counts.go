package work

import "sync/atomic"

// Counts are the counters behind httpcache.Stats, which describes them.
type Counts struct {
	Hits, Collapsed, Misses, Bypassed                                atomic.Int64
	Stale, Revalidated, Stored, Uncacheable, Purges                  atomic.Int64
	RangeRepairs, FullRepairs, Aborted                               atomic.Int64
	CollapseTimeouts, VariantsDropped, RefreshesDropped, StoreErrors atomic.Int64
}
