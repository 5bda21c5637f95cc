package p2p

import (
	"math"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/internal/version"
)

const maxFloors = 1 << 16

// floors remembers the writes that a node has seen, and issues versions above
// them. An object's floor is its highest version that is known to be replaced.
// After MaxAge no client has such a version, and the floor lapses.
type floors struct {
	clock    coopcache.Clock
	maxAge   time.Duration
	versions version.Source

	mu      sync.Mutex
	byID    *recent[dht.ID, floor]
	horizon time.Time // the latest lapse among the floors that were forgotten early
}

type floor struct {
	version uint64
	lapses  time.Time
}

func newFloors(clock coopcache.Clock, maxAge time.Duration) *floors {
	return &floors{clock: clock, maxAge: maxAge, byID: newRecent[dht.ID, floor](maxFloors)}
}

// deadline returns the deadline of an object whose load begins now.
func (f *floors) deadline() time.Time { return f.clock.Now().Add(f.maxAge) }

func (f *floors) of(id dht.ID) uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.current(id)
}

func (f *floors) current(id dht.ID) uint64 {
	if fl, ok := f.byID.get(id); ok && f.clock.Now().Before(fl.lapses) {
		return fl.version
	}
	return 0
}

func (f *floors) raise(id dht.ID, version uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if old, full := f.byID.set(id, floor{max(version, f.current(id)), f.deadline()}); full && old.lapses.After(f.horizon) {
		f.horizon = old.lapses
	}
}

// admits reports whether a peer's item is sure to be newer than every write
// that this node has seen. One that was loaded before a forgotten write is not.
func (f *floors) admits(id dht.ID, it item) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if floor := f.current(id); floor > 0 {
		return it.version > floor
	}
	return it.deadline.After(f.horizon)
}

// next returns a version above known, and above the one that raised the floor.
// Neither moves the clock of versions, or one message could spoil every key's.
func (f *floors) next(id dht.ID, known uint64) uint64 {
	above := min(max(known, f.of(id)), math.MaxUint64-2) + 2
	return max(f.versions.Next(f.clock.Now()), above)
}

// nextAfterStale is next for a refresh. A stale version that no clock can have
// issued only means "whatever there is".
func (f *floors) nextAfterStale(id dht.ID, stale uint64) uint64 {
	if stale > math.MaxInt64 {
		stale = 0
	}
	return f.next(id, stale)
}
