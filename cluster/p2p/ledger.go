package p2p

import (
	"slices"
	"sync"
	"time"

	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/popdir"
)

const (
	maxLeases    = 4096
	maxDelegates = 8       // of one object
	maxListed    = 1 << 26 // objects in any directory

	// leaseTime is how long a holder has a lease to itself. Then the next asker
	// shares it, and the first to fill wins: so a hung loader blocks nobody for
	// long, and a slow one is still stored.
	leaseTime = 10 * time.Second
)

// A ledger is what a keeper knows of its objects, other than their values.
type ledger struct {
	floors    *floors
	delegates *popdir.Directory[dht.ID] // nil if the scheme lists none

	mu      sync.Mutex
	leases  *recent[dht.ID, lease]
	dropped int64 // leases
}

// A lease only says who is loading. Others wait at its holder and not at the
// keeper, so they learn at once if the holder dies or gives up.
type lease struct {
	holder   string
	granted  time.Time
	version  uint64
	deadline time.Time
}

func newLedger(s Scheme, f *floors, cfg popdir.Config) (l *ledger, err error) {
	l = &ledger{floors: f, leases: newRecent[dht.ID, lease](maxLeases)}
	if s.listsDelegates() {
		cfg.MaxDelegates = maxDelegates
		l.delegates, err = popdir.New[dht.ID](cfg)
	}
	return l, err
}

// asked counts a request. The asker has no copy, whatever the list says.
func (l *ledger) asked(q *request) {
	if l.delegates != nil {
		l.delegates.Request(q.id)
		l.delegates.Remove(q.id, q.from)
	}
}

// list records a delegate, unless its version has been replaced.
func (l *ledger) list(id dht.ID, addr string, version uint64) {
	if l.delegates != nil && version > l.floors.of(id) {
		l.delegates.Add(id, addr)
	}
}

// refer names the delegate whose turn it is, and the newest others in case it fails.
func (l *ledger) refer(q *request) (reply, bool) {
	// Delegates are known only to hold versions above the floor.
	if l.delegates == nil || q.flags&flagDirect != 0 || q.stale > l.floors.of(q.id) {
		return reply{}, false
	}
	first, ok := l.delegates.Distribute(q.id)
	if !ok {
		return reply{}, false
	}
	others := slices.DeleteFunc(l.delegates.Delegates(q.id), func(addr string) bool { return addr == first })
	return reply{status: statusRefer, addrs: append([]string{first}, others[:min(len(others), maxReferrals-1)]...)}, true
}

// grant answers an ask that nobody can serve.
func (l *ledger) grant(q *request) reply {
	if q.flags&flagLoad == 0 {
		return reply{status: statusMiss}
	}
	now := l.floors.clock.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	held, ok := l.leases.get(q.id)
	switch {
	case !ok || held.holder == q.from || held.version <= q.stale || !now.Before(held.deadline):
		held = lease{version: l.floors.nextAfterStale(q.id, q.stale), deadline: l.floors.deadline()}
	case held.holder != "" && now.Sub(held.granted) < leaseTime:
		return reply{status: statusHeld, item: item{version: held.version}, addrs: []string{held.holder}}
	}
	held.holder, held.granted = q.from, now
	if _, full := l.leases.set(q.id, held); full {
		l.dropped++
	}
	return reply{status: statusLease, item: item{version: held.version, deadline: held.deadline}}
}

// lease returns the object's lease, if one is out.
func (l *ledger) lease(id dht.ID) (lease, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.leases.get(id)
}

// end ends the lease of a version, and reports whether it was still valid.
func (l *ledger) end(id dht.ID, version uint64) (lease, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	held, ok := l.leases.get(id)
	if ok = ok && held.version == version; ok {
		l.leases.remove(id)
	}
	return held, ok
}

// received records that an asker now has a version. If it asked for a refresh,
// the delegates that are listed have an older one.
func (l *ledger) received(q *request, version uint64) {
	if q.stale > l.floors.of(q.id) {
		l.replace(q.id, version-1)
	}
	if !q.unlisted {
		l.list(q.id, q.from, version)
	}
}

// write voids the object's lease and its delegates, and returns the version of a put or delete.
func (l *ledger) write(q *request, held uint64) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	out, _ := l.leases.get(q.id)
	l.leases.remove(q.id)
	version := max(l.floors.next(q.id, highest(held, q.stale, out.version)), q.version)
	l.replace(q.id, version-1)
	return version
}

func (l *ledger) replace(id dht.ID, floor uint64) {
	l.floors.raise(id, floor)
	if l.delegates != nil {
		l.delegates.RemoveCopies(id)
	}
}

// note takes a client's word. A false one costs misses, and nothing else.
func (l *ledger) note(n notice) {
	if n.kind == noticeHas {
		l.list(n.id, n.addr, n.version)
		return
	}
	l.mu.Lock()
	if held, ok := l.leases.get(n.id); ok && held.holder == n.addr && held.version == n.version {
		l.leases.remove(n.id)
	}
	l.mu.Unlock()
	forget(l.delegates, n)
}

// forget takes from d, which may be nil, the delegate that a notice reports gone or dead.
func forget(d *popdir.Directory[dht.ID], n notice) {
	switch {
	case d == nil:
	case n.kind == noticeDead:
		d.RemoveDelegate(n.addr)
	default:
		d.Remove(n.id, n.addr)
	}
}

// counts returns the objects that are listed, and the leases that were dropped for want of room.
func (l *ledger) counts() (listed, dropped int64) {
	if l.delegates != nil {
		listed = l.delegates.Stats().Objects
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return listed, l.dropped
}
