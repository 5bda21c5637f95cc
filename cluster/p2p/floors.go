package p2p

import (
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/internal/version"
)

const maxFloors = 1 << 16

// A write needs a version above the object's, so the highest ones must stay free.
const (
	maxPutVersion = math.MaxUint64 - 1<<61 // that a Put may ask for
	maxVersion    = math.MaxUint64 - 1<<60 // that a client keeps or takes any notice of
)

func checkPutVersion(version uint64) error {
	if version > maxPutVersion {
		return fmt.Errorf("%w: p2p: the version %d leaves no room for later writes; want at most %d, or 0 for the next",
			coopcache.ErrTooLarge, version, uint64(maxPutVersion))
	}
	return nil
}

// highest returns the highest of versions that is not over maxVersion, or 0.
func highest(versions ...uint64) (most uint64) {
	for _, v := range versions {
		if v <= maxVersion {
			most = max(most, v)
		}
	}
	return most
}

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
	if old, full := f.byID.set(id, floor{highest(version, f.current(id)), f.deadline()}); full && old.lapses.After(f.horizon) {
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
	return max(f.versions.Next(f.clock.Now()), highest(known, f.of(id))+2)
}

// nextAfterStale is next for a refresh. A stale version that no clock can have
// issued only means "whatever there is".
func (f *floors) nextAfterStale(id dht.ID, stale uint64) uint64 {
	if stale > math.MaxInt64 {
		stale = 0
	}
	return f.next(id, stale)
}
