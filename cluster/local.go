package cluster

import (
	"context"
	"iter"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
)

// This file keeps the store in step with the journal. A store's methods may wait,
// so they run outside Node.mu, and an activity covers the gap.

const (
	stripes     = 256
	maxAdmitted = 1 << 18
	maxVersion  = 3 << 61 // Unix nanoseconds in 2189; a higher one could exhaust the clock

	// The versions that follow a Put of the highest must still pass between nodes.
	maxCopyVersion = maxVersion + 1<<60
)

// An activity is the calls of the store that are under way for one key.
type activity struct {
	calls int
	drops int  // deletes among them; reads miss while there is one
	puts  int  // puts among them that no write has overtaken
	epoch int  // rises with each write
	dirty bool // a put was overtaken, and may land after the delete; reads miss
}

func (a *activity) blocksReads() bool { return a.drops > 0 || a.dirty }

// A stripe counts events for a share of the keys, so that a change between two
// moments can be ruled out without a table of keys.
type stripe struct {
	stores, writes   atomic.Uint64
	loadsAfterWrites atomic.Int32 // under way; see followWrites
}

func (n *Node) stripe(key string) *stripe { return &n.stripes[xxh3.HashString(key)%stripes] }

func (n *Node) beginLocked(key string) *activity {
	a := n.active[key]
	if a == nil {
		a = new(activity)
		n.active[key] = a
	}
	a.calls++
	return a
}

func (n *Node) endLocked(key string, a *activity) {
	if a.calls--; a.calls == 0 {
		delete(n.active, key)
	}
}

// A held object is one that this node can stand by, and the writes that it follows.
type held struct {
	obj  coopcache.Object
	mark []uint64
}

// lookup reads the store. Only after [Node.vouch] may the result leave the node.
func (n *Node) lookup(ctx context.Context, key string) (h held, ok bool) {
	n.mu.Lock()
	a := n.active[key]
	blocked := a != nil && a.blocksReads()
	mark, keyFloor := n.journal.mark(key)
	floor := n.journal.floor
	n.mu.Unlock()
	if blocked || key == n.recordKey {
		return held{}, false
	}
	obj, err := n.store.Get(ctx, key)
	if err != nil || obj.Version <= keyFloor || obj.Version <= floor && !n.wasAdmitted(key, obj.Version, floor) {
		return held{}, false
	}
	return held{obj, mark}, true
}

// wasAdmitted reports whether a version under the floor is a copy that a peer has
// vouched for since. Such copies keep their versions, so that all owners agree.
func (n *Node) wasAdmitted(key string, version, floor uint64) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.admittedLocked(key, version, floor)
}

func (n *Node) admittedLocked(key string, version, floor uint64) bool {
	return n.admittedFloor == floor && n.admitted[xxh3.HashString(key)] == version
}

// A put is a write to the store that has been found valid, and is yet to be done.
type put struct {
	key      string
	obj      coopcache.Object
	activity *activity
	epoch    int
}

// beginPutLocked settles the version under which obj will be served.
func (n *Node) beginPutLocked(key string, obj coopcache.Object) put {
	n.versions.Observe(obj.Version)
	if n.admittedFloor != n.journal.floor {
		n.admitted, n.admittedFloor = map[uint64]uint64{}, n.journal.floor
	}
	_, keyFloor := n.journal.mark(key)
	switch {
	case obj.Version > max(keyFloor, n.journal.floor):
	case obj.Version > keyFloor && len(n.admitted) < maxAdmitted:
		n.admitted[xxh3.HashString(key)] = obj.Version
	default:
		obj.Version = n.nextVersion()
	}
	a := n.beginLocked(key)
	a.puts++
	return put{key, obj, a, a.epoch}
}

// finishPut stores the object, and takes it out again if a write overtook it.
func (n *Node) finishPut(ctx context.Context, p put, duplicate bool) (stored bool) {
	ctx = context.WithoutCancel(ctx)
	stored = p.key != n.recordKey && n.store.Put(ctx, p.key, p.obj) == nil
	if !stored {
		n.stats.storeErrors.Add(1)
	}
	n.hasStored.Store(true)

	n.mu.Lock()
	defer n.mu.Unlock()
	if p.activity.epoch != p.epoch {
		n.dropLocked(ctx, p.key, p.activity)
		stored = false
	} else {
		p.activity.puts--
		if stored && duplicate && p.obj.Version > n.journal.floor {
			n.logLocked(p.key, p.obj)
		}
	}
	n.stripe(p.key).stores.Add(1)
	n.endLocked(p.key, p.activity)
	return stored
}

// dropLocked deletes key from the store. It releases Node.mu meanwhile.
func (n *Node) dropLocked(ctx context.Context, key string, a *activity) {
	a.drops++
	err := func() error {
		n.mu.Unlock()
		defer n.mu.Lock() // after a panic too, which leaves the key unreadable here
		return n.store.Delete(context.WithoutCancel(ctx), key)
	}()
	a.drops--
	if err == nil {
		return
	}
	n.stats.storeErrors.Add(1)
	if e := n.journal.entry(n.journal.byKey[key]); e != nil {
		e.floor, e.stuck = n.nextVersion(), true
	} else {
		n.journal.floor = n.nextVersion()
	}
}

// apply makes this node forget what it holds under the write's key. If next is
// not nil it becomes the key's lease, with no moment between for another caller.
func (n *Node) apply(ctx context.Context, w write, direct bool, next *lease) error {
	n.versions.Observe(w.version)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.phase() == closed {
		return coopcache.ErrClosed
	}
	news := n.journal.add(w, direct, n.now())
	if news || next != nil {
		n.voidLocked(w.key)
	}
	if next != nil {
		n.leases[w.key] = next
	}
	if !news {
		return nil
	}
	if !direct {
		n.stats.writesCaughtUp.Add(1)
	}
	n.hot.remove(w.key)
	n.log.remove(w.key)
	n.stripe(w.key).writes.Add(1)
	a := n.beginLocked(w.key)
	a.dirty = a.dirty || a.puts > 0
	a.epoch, a.puts = a.epoch+1, 0
	n.dropLocked(ctx, w.key, a)
	n.endLocked(w.key, a)
	return nil
}

// dropAllLocked disowns everything that this node holds. Every stored version has
// passed through its clock, so a floor covers even the tiers that cannot be listed.
func (n *Node) dropAllLocked() {
	n.journal.floor = n.nextVersion()
	n.hot.clear()
	n.log.clear()
	for key := range n.leases {
		n.voidLocked(key)
	}
	for _, a := range n.active {
		a.dirty = a.dirty || a.puts > 0
		a.epoch, a.puts = a.epoch+1, 0
	}
}

// keep stores a copy that a peer vouched for after ticket, unless a write may have overtaken it.
func (n *Node) keep(ctx context.Context, key string, h held, ticket time.Duration) bool {
	n.mu.Lock()
	if n.phase() == closed || h.obj.Version >= maxCopyVersion || !n.journal.admits(key, h.mark, ticket) {
		n.mu.Unlock()
		n.stats.copiesRefused.Add(1)
		return false
	}
	p := n.beginPutLocked(key, h.obj)
	n.mu.Unlock()
	return n.finishPut(ctx, p, false)
}

// storedKeys yields the keys of the store, if it can list them.
func (n *Node) storedKeys() iter.Seq[string] {
	if s, ok := n.store.(interface{ Keys() iter.Seq[string] }); ok {
		return s.Keys()
	}
	return func(func(string) bool) {}
}
