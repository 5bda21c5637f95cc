// Package lease lets one caller in the array load a key while the others wait. The
// key's owner grants the lease, and the caller's node holds it.
package lease

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/local"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/run"
)

const (
	maxLeases = 1 << 16

	// MaxSeedBytes is the largest object whose reader is told of its cluster. A larger
	// one leaves little room there for others.
	MaxSeedBytes = 32 << 10
)

// An Owner answers reads from this node's store, and grants the leases of its misses.
// Writes pass through it too, since a write and the end of its key's lease must be one
// step. If the lease ended later, its holder could store an old object after the write.
// If it ended earlier, a new lease could be granted without word of the write.
type Owner struct {
	Counts struct{ Passed, Refused atomic.Int64 }

	run      *run.Run
	store    *local.Store
	dir      *peers.Directory
	caller   *peers.Caller
	clusters bool // the store can give an object's cluster

	mu       sync.Mutex // taken before the store's
	leases   map[string]*lease
	outcomes Recents[protocol.Outcome]
}

// A lease is the right to fill one key.
type lease struct {
	protocol.Claim
	grantedAt time.Duration
	checkAt   time.Duration // when a waiter should next ask whether the holder is still at work
	storing   bool

	done    chan struct{}
	outcome protocol.Outcome // set before done is closed
}

// NewOwner returns an owner that has granted nothing.
func NewOwner(r *run.Run, store *local.Store, dir *peers.Directory, caller *peers.Caller, clusters bool) *Owner {
	return &Owner{run: r, store: store, dir: dir, caller: caller, clusters: clusters, leases: map[string]*lease{}}
}

// Len returns the number of leases under way.
func (o *Owner) Len() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.leases)
}

func (o *Owner) begin(key string, c protocol.Claim) {
	o.leases[key] = &lease{Claim: c, grantedAt: o.run.Now(), done: make(chan struct{})}
}

// end ends l, if it is still the key's lease.
func (o *Owner) end(key string, l *lease, outcome protocol.Outcome) {
	if l == nil || o.leases[key] != l {
		return
	}
	delete(o.leases, key)
	outcome.Obj.Value = slices.Clip(outcome.Obj.Value) // the waiters share it
	l.outcome = outcome
	close(l.done)
	// A waiter may be between two calls. An object it will find in the store.
	if storesNothing(outcome.Status) {
		o.outcomes.Add(l.Token, outcome)
	}
}

func storesNothing(status protocol.Kind) bool {
	return status == protocol.Miss || status == protocol.Failed || status == protocol.Private
}

func (o *Owner) void(key string) { o.end(key, o.leases[key], protocol.Outcome{Status: protocol.Retry}) }

// Apply makes this node forget what it holds under the write's key. If next has a
// token it becomes the key's lease, with no moment between for another caller.
func (o *Owner) Apply(ctx context.Context, w protocol.Write, direct bool, next protocol.Claim) error {
	o.mu.Lock()
	drop, news, err := o.store.BeginDrop(w, direct)
	if news {
		o.void(w.Key)
	}
	if err == nil && next.Token != 0 {
		o.void(w.Key)
		o.begin(w.Key, next)
	}
	o.mu.Unlock()
	if news {
		o.store.FinishDrop(ctx, drop)
	}
	return err
}

// DropAll is the store's DropAll, and voids every lease.
func (o *Owner) DropAll(missed bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.store.DropAll(missed)
	o.voidOlderThan(protocol.Forever)
}

// Sweep ends the leases that are so old that no one would wait for them.
func (o *Owner) Sweep() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.voidOlderThan(o.run.Now() - 10*o.run.MaxWait)
}

// Close ends every lease.
func (o *Owner) Close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.voidOlderThan(protocol.Forever)
}

func (o *Owner) voidOlderThan(t time.Duration) {
	for key, l := range o.leases {
		if l.grantedAt < t {
			o.void(key)
		}
	}
}

// Get answers a read.
func (o *Owner) Get(ctx context.Context, req protocol.Get) protocol.Answer {
	if !o.run.Serving.Vouch(ctx) {
		return protocol.Answer{Status: protocol.Unavailable}
	}
	h, ok := o.store.Lookup(ctx, req.Key)
	if !ok || h.Obj.Version <= req.Stale {
		return protocol.Answer{Status: protocol.Miss}
	}
	return protocol.Answer{Status: protocol.Hit, Held: h, HasCluster: o.clusters && o.run.Size(req.Key, h.Obj.Value) <= MaxSeedBytes}
}

// Acquire answers a read, and on a miss grants the key's lease or names its holder.
func (o *Owner) Acquire(ctx context.Context, req protocol.Acquire) protocol.Answer {
	s := o.store.Stripe(req.Key)
	for try := 0; ; try++ {
		stores := s.Stores.Load()
		if a := o.Get(ctx, protocol.Get{Key: req.Key, Stale: req.Stale}); a.Status != protocol.Miss {
			return a
		}
		if a := o.grant(req, stores, try == 3); a.Status != protocol.Retry {
			return a
		}
	}
}

// AcquireMissed is Acquire for a caller that has just missed in the store, when
// the key's stripe had counted so many stores.
func (o *Owner) AcquireMissed(ctx context.Context, req protocol.Acquire, stores uint64) protocol.Answer {
	if a := o.grant(req, stores, false); a.Status != protocol.Retry {
		return a
	}
	return o.Acquire(ctx, req)
}

// grant answers a miss. A load that was stored after the miss must not be repeated, so
// unless this is the last try it says Retry if the stripe has counted another store.
func (o *Owner) grant(req protocol.Acquire, stores uint64, lastTry bool) protocol.Answer {
	if req.Stale < protocol.MaxVersion {
		o.run.Versions.Observe(req.Stale)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	switch l := o.leases[req.Key]; {
	case l != nil:
		return protocol.Answer{Status: protocol.Busy, Token: l.Token}
	case !lastTry && o.store.Stripe(req.Key).Stores.Load() != stores:
		return protocol.Answer{Status: protocol.Retry}
	case o.run.Serving.Phase() != run.Running:
		return protocol.Answer{Status: protocol.Unavailable}
	case len(o.leases) >= maxLeases:
		o.Counts.Refused.Add(1)
		return protocol.Answer{Status: protocol.Private}
	}
	o.begin(req.Key, req.Claim)
	return protocol.Answer{Status: protocol.Granted, Recent: o.store.Recent(req.Key)}
}

// Wait waits for a lease to end, but briefly, so that a waiter can tell a slow load
// from a dead owner.
func (o *Owner) Wait(ctx context.Context, req protocol.Wait) (protocol.Outcome, error) {
	o.mu.Lock()
	l := o.leases[req.Key]
	outcome, ended := o.outcomes.Get(req.Token)
	o.mu.Unlock()
	if l == nil || l.Token != req.Token {
		if !ended {
			outcome.Status = protocol.Retry
		}
		return outcome, nil
	}
	o.checkHolder(ctx, req.Key, l)
	if err := o.run.Wait(ctx, l.done, o.run.Timeout/2); err != nil {
		return protocol.Outcome{}, err
	}
	select {
	case <-l.done:
		return l.outcome, nil
	default:
		return protocol.Outcome{Status: protocol.Busy}, nil
	}
}

// checkHolder ends a lease whose holder is dead, or has lost track of it. It reports
// whether it ended the lease because the holder's node gave no answer.
func (o *Owner) checkHolder(ctx context.Context, key string, l *lease) (silent bool) {
	now := o.run.Now()
	o.mu.Lock()
	due := !l.storing && (now >= l.checkAt || o.run.Manual)
	if due {
		l.checkAt = now + o.run.Timeout/2
	}
	o.mu.Unlock()
	if !due {
		return false
	}
	holds := now < l.grantedAt+10*o.run.Timeout // all that can be said of one with no address
	if l.Addr != "" {
		status, err := peers.Call(ctx, o.caller, o.dir.At(l.Addr), protocol.Holds{Token: l.Token}, o.run.Timeout)
		holds, silent = status == protocol.OK, err != nil
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if holds || l.storing || ctx.Err() != nil || o.leases[key] != l {
		return false
	}
	o.Counts.Passed.Add(1)
	o.void(key)
	return silent
}

// Release ends a lease, and stores the object that comes with it.
func (o *Owner) Release(ctx context.Context, req protocol.Release) protocol.Released {
	o.mu.Lock()
	l := o.leases[req.Key]
	if l == nil || l.Token != req.Token || l.storing {
		o.mu.Unlock()
		return protocol.Released{Status: protocol.Retry}
	}
	reply, outcome := protocol.Released{Status: protocol.OK}, o.accept(req, l)
	if outcome.Obj.Version != 0 {
		l.storing = true
		p := o.store.BeginPut(req.Key, outcome.Obj)
		o.mu.Unlock()
		o.store.FinishPut(ctx, p, true)
		o.mu.Lock()
		if outcome.Obj = p.Obj; o.leases[req.Key] == l {
			reply.Version = p.Obj.Version
		}
	}
	if outcome.Status == protocol.OK || outcome.Status == protocol.Hit {
		outcome = protocol.Outcome{Status: protocol.Retry} // the waiters read the store again
	}
	o.end(req.Key, l, outcome)
	o.mu.Unlock()
	return reply
}

// accept returns the outcome of a release. Its object has a version if it is to be stored.
func (o *Owner) accept(req protocol.Release, l *lease) protocol.Outcome {
	outcome := protocol.Outcome{Status: req.Status, Text: req.Text}
	switch {
	case storesNothing(req.Status):
	case req.Obj.Version >= protocol.MaxCopyVersion:
		outcome.Status = protocol.Retry
	case req.Status == protocol.Loaded, req.Status == protocol.OK:
		o.run.Versions.Observe(req.Obj.Version)
		outcome.Obj = req.Obj
		outcome.Obj.Version = o.run.Versions.Next()
	case req.Status == protocol.Hit && o.store.Admits(req.Key, req.Mark, l.grantedAt):
		outcome.Obj = req.Obj
	default:
		outcome.Status = protocol.Retry
	}
	return outcome
}
