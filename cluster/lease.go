package cluster

import (
	"context"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
)

// This file is the owner's side of a load.

const (
	maxLeases  = 1 << 16
	maxRecents = 1024
)

// A lease is the right to fill one key. Its fields are under Node.mu.
type lease struct {
	token     uint64
	holder    string // an address
	grantedAt time.Duration
	checkAt   time.Duration // when a waiter should next ask whether the holder is still at work
	storing   bool

	done    chan struct{}
	outcome outcome // set before done is closed
}

// An outcome is what the waiters of a lease are told.
type outcome struct {
	status kind
	obj    coopcache.Object
	text   string
}

// recents is a map from tokens that keeps the last few.
type recents[V any] struct {
	values map[uint64]V
	order  []uint64
}

func (r *recents[V]) add(token uint64, v V) {
	if r.values == nil {
		r.values = map[uint64]V{}
	}
	if len(r.order) == maxRecents {
		delete(r.values, r.order[0])
		r.order = r.order[1:]
	}
	r.values[token], r.order = v, append(r.order, token)
}

func (n *Node) newLease(req *message) *lease {
	return &lease{token: req.token, holder: req.addr, grantedAt: n.now(), done: make(chan struct{})}
}

// endLeaseLocked ends l, if it is still the key's lease.
func (n *Node) endLeaseLocked(key string, l *lease, o outcome) {
	if l == nil || n.leases[key] != l {
		return
	}
	delete(n.leases, key)
	o.obj.Value = slices.Clip(o.obj.Value) // the waiters share it
	l.outcome = o
	close(l.done)
	// A waiter may be between two calls. An object it will find in the store.
	if o.status == statusMiss || o.status == statusFailed || o.status == statusPrivate {
		n.outcomes.add(l.token, o)
	}
}

func (n *Node) voidLocked(key string) {
	n.endLeaseLocked(key, n.leases[key], outcome{status: statusRetry})
}

func (n *Node) serveGet(ctx context.Context, req, reply *message) {
	if !n.vouch(ctx) {
		reply.kind = statusUnavailable
	} else if h, ok := n.lookup(ctx, req.key); ok && h.obj.Version > req.stale {
		reply.kind, reply.obj, reply.ids = statusHit, h.obj, h.mark
		reply.more = n.offersCluster(req.key, h.obj)
	} else {
		reply.kind = statusMiss
	}
}

func (n *Node) serveAcquire(ctx context.Context, req, reply *message) {
	s := n.stripe(req.key)
	for try := 0; ; try++ {
		stores := s.stores.Load()
		if n.serveGet(ctx, req, reply); reply.kind != statusMiss {
			return
		}
		// A load that was stored after the miss must not be repeated.
		if n.grant(req, reply, func() bool { return try < 3 && s.stores.Load() != stores }) {
			return
		}
	}
}

// grant answers a miss, unless there is no lease and the miss is out of date.
func (n *Node) grant(req, reply *message, outOfDate func() bool) bool {
	if req.stale < maxVersion {
		n.versions.Observe(req.stale)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	switch l := n.leases[req.key]; {
	case l != nil:
		reply.kind, reply.token = statusBusy, l.token
	case outOfDate():
		return false
	case n.phase() != running:
		reply.kind = statusUnavailable
	case len(n.leases) >= maxLeases:
		n.stats.leasesRefused.Add(1)
		reply.kind = statusPrivate
	default:
		reply.kind, n.leases[req.key] = statusGranted, n.newLease(req)
		reply.writes = n.journal.recent(req.key, n.now())
	}
	return true
}

// serveWait waits for a lease to end, but briefly, so that a waiter can tell a slow
// load from a dead owner.
func (n *Node) serveWait(ctx context.Context, req, reply *message) error {
	n.mu.Lock()
	l := n.leases[req.key]
	o, ended := n.outcomes.values[req.token]
	n.mu.Unlock()
	if l != nil && l.token == req.token {
		n.checkHolder(ctx, req.key, l)
		if err := n.wait(ctx, l.done, n.cfg.Timeout/2); err != nil {
			return err
		}
		select {
		case <-l.done:
			o = l.outcome
		default:
			o.status = statusBusy
		}
	} else if !ended {
		o.status = statusRetry
	}
	reply.kind, reply.obj, reply.text = o.status, o.obj, o.text
	return nil
}

// checkHolder ends a lease whose holder is dead, or has lost track of it.
func (n *Node) checkHolder(ctx context.Context, key string, l *lease) {
	now := n.now()
	n.mu.Lock()
	due := !l.storing && (now >= l.checkAt || n.cfg.Manual)
	if due {
		l.checkAt = now + n.cfg.Timeout/2
	}
	n.mu.Unlock()
	if !due {
		return
	}
	holds := now < l.grantedAt+10*n.cfg.Timeout // all that can be said of one with no address
	if l.holder != "" {
		var reply message
		err := n.call(ctx, n.peerAt(l.holder), &message{kind: opHolds, token: l.token}, &reply, n.cfg.Timeout)
		holds = err == nil && reply.kind == statusOK
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if !holds && !l.storing && ctx.Err() == nil && n.leases[key] == l {
		n.stats.leasesPassed.Add(1)
		n.voidLocked(key)
	}
}

// sweepLeases ends the leases that are so old that no one would wait for them.
func (n *Node) sweepLeases() {
	oldest := n.now() - 10*n.cfg.MaxWait
	n.mu.Lock()
	defer n.mu.Unlock()
	for key, l := range n.leases {
		if l.grantedAt < oldest {
			n.voidLocked(key)
		}
	}
}

// serveRelease ends a lease. The outcome statusLoaded brings an object from the
// origin, statusOK one from a Put, and statusHit a copy from another member.
func (n *Node) serveRelease(ctx context.Context, req, reply *message) {
	n.mu.Lock()
	l := n.leases[req.key]
	if l == nil || l.token != req.token || l.storing {
		n.mu.Unlock()
		reply.kind = statusRetry
		return
	}
	o := outcome{status: req.outcome, text: req.text}
	switch {
	case req.outcome == statusMiss, req.outcome == statusFailed, req.outcome == statusPrivate:
	case req.obj.Version >= maxCopyVersion:
		o.status = statusRetry
	case req.outcome == statusLoaded, req.outcome == statusOK:
		o.obj = req.obj
		n.versions.Observe(o.obj.Version)
		o.obj.Version = n.nextVersion()
	case req.outcome == statusHit && n.journal.admits(req.key, req.ids, l.grantedAt):
		o.obj = req.obj
	default:
		o.status = statusRetry
	}
	if o.obj.Version != 0 {
		l.storing = true
		p := n.beginPutLocked(req.key, o.obj)
		n.mu.Unlock()
		n.finishPut(ctx, p, true)
		n.mu.Lock()
		if o.obj = p.obj; n.leases[req.key] == l {
			reply.obj.Version = p.obj.Version
		}
	}
	if o.status == statusOK || o.status == statusHit {
		o = outcome{status: statusRetry} // the waiters read the store again
	}
	n.endLeaseLocked(req.key, l, o)
	n.mu.Unlock()
}
