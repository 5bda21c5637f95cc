package typed

import (
	"sync/atomic"

	"github.com/coopcache/coopcache/internal/striped"
)

// Stats counts what a [Cache] has done on this node. Each key that is read is a hit or a miss.
type Stats struct {
	Hits   int64 `json:"hits"`   // keys answered without waiting for a loader, absent ones included
	Misses int64 `json:"misses"` // keys that waited for a loader, on any node, or failed
	Stale  int64 `json:"stale"`  // misses for which an expired value covered

	Loads        int64 `json:"loads"`         // calls of Load and LoadMany
	LoadErrors   int64 `json:"load_errors"`   // those that failed; an absent key is no failure
	DecodeErrors int64 `json:"decode_errors"` // stored values that the codec refused

	Refreshes        int64 `json:"refreshes"`         // keys taken up in the background, whichever node then loaded them
	RefreshErrors    int64 `json:"refresh_errors"`    // those that failed
	RefreshesDropped int64 `json:"refreshes_dropped"` // keys that were due, but found the queue full
}

type counts struct {
	hits *striped.Counter

	misses, stale                              atomic.Int64
	loads, loadErrors, decodeErrors            atomic.Int64
	refreshes, refreshErrors, refreshesDropped atomic.Int64
}

// Stats returns the counts so far.
func (c *Cache[V]) Stats() Stats {
	n := &c.counts
	return Stats{
		Hits: n.hits.Sum(), Misses: n.misses.Load(), Stale: n.stale.Load(),
		Loads: n.loads.Load(), LoadErrors: n.loadErrors.Load(), DecodeErrors: n.decodeErrors.Load(),
		Refreshes: n.refreshes.Load(), RefreshErrors: n.refreshErrors.Load(), RefreshesDropped: n.refreshesDropped.Load(),
	}
}
