package cluster

import (
	"context"
	"time"

	"github.com/coopcache/coopcache"
)

// Get returns the key's object. An owner that cannot be reached is a miss. The
// object's tier is [coopcache.TierPeer] if it came from another node.
func (n *Node) Get(ctx context.Context, key string) (obj coopcache.Object, err error) {
	ctx, end := n.span(ctx, SpanRequest, "get", key)
	defer func() { end(err) }()
	if err := n.check(ctx); err != nil {
		return obj, err
	}
	n.stats.reads.Add(1)
	if coopcache.CheckSize(key, nil) != nil {
		n.stats.getMisses.Add(1)
		return obj, coopcache.ErrNotFound
	}
	if obj, ok := n.readHot(ctx, key, 0); ok {
		return obj, nil
	}
	var a answer
	if n.askOwner(ctx, &message{kind: opGet, key: key}, &a) && a.kind == statusMiss {
		n.search(ctx, key, 0, &a)
	}
	if a.kind == statusHit && !n.tooOldForLoader(key, &a) {
		return n.hit(key, &a), nil
	}
	if err := n.check(ctx); err != nil {
		return obj, err
	}
	n.stats.getMisses.Add(1)
	return obj, coopcache.ErrNotFound
}

// tooOldForLoader is the part of [Node.followWrites] that covers other nodes' copies.
func (n *Node) tooOldForLoader(key string, a *answer) bool {
	if a.from == n.self || n.stripe(key).loadsAfterWrites.Load() == 0 {
		return false
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	return !n.journal.coveredBy(key, a.ids, a.askedAt)
}

// An answer is a reply to a read.
type answer struct {
	message
	from    *peer
	askedAt time.Duration
}

func (n *Node) ask(ctx context.Context, p *peer, req *message, a *answer) bool {
	*a = answer{from: p}
	if p == n.self {
		return n.serve(ctx, req, &a.message) == nil && a.kind != statusUnavailable
	}
	a.askedAt = n.now()
	p.reads.Add(1)
	err := n.call(ctx, p, req, &a.message, n.cfg.Timeout)
	p.reads.Add(-1)
	if err != nil {
		a.kind = statusUnavailable
	} else if now := n.now(); now-a.askedAt > n.cfg.Timeout/4 {
		p.slowUntil.store(now + n.cfg.VouchTime)
	}
	return a.kind != statusUnavailable
}

func (n *Node) strained(p *peer) bool {
	until := p.slowUntil.load()
	return until > 0 && n.now() < until || p.reads.Load() >= strainedCalls
}

// askOwner sends req to the first of the key's owners that will take it.
func (n *Node) askOwner(ctx context.Context, req *message, a *answer) bool {
	v := n.view.Load()
	primary := v.byID[v.placer.Owner(req.key)]
	healthy := primary != nil && primary.usable() && !n.strained(primary)
	if healthy && n.ask(ctx, primary, req, a) {
		return true
	}
	n.stats.failovers.Add(1)
	owners := appendUsable(nil, v.placer, v.byID, req.key, n.cfg.Copies+1)
	// A strained owner is spared the hits, but keeps the leases: they must all be in one place.
	if len(owners) > 1 && n.cfg.Copies > 1 && n.strained(owners[0]) && !n.strained(owners[1]) {
		if n.ask(ctx, owners[1], &message{kind: opGet, key: req.key, stale: req.stale}, a) && a.kind == statusHit {
			return true
		}
	}
	for _, p := range owners {
		if (p != primary || !healthy) && p.usable() && ctx.Err() == nil && n.ask(ctx, p, req, a) {
			return true
		}
	}
	a.kind = statusUnavailable
	return false
}

// search looks for a key that a.from has missed, and on success replaces a.
func (n *Node) search(ctx context.Context, key string, stale uint64, a *answer) bool {
	others := n.otherHolders(key, a.from)
	if len(others) == 0 {
		return false
	}
	answers := make([]answer, len(others))
	n.cfg.Transport.Each(ctx, len(others), func(ctx context.Context, i int) bool {
		return n.ask(ctx, others[i], &message{kind: opGet, key: key, stale: stale}, &answers[i]) && answers[i].kind == statusHit
	})
	for i := range answers {
		if answers[i].kind == statusHit {
			*a = answers[i]
			n.stats.handovers.Add(1)
			return true
		}
	}
	return false
}

// hit counts an answer that brought an object, and returns that.
func (n *Node) hit(key string, a *answer) coopcache.Object {
	obj := a.obj
	if a.from == n.self {
		n.stats.localHits.Add(1)
		return obj
	}
	n.stats.peerHits.Add(1)
	n.keepHot(key, held{obj, a.ids}, a.askedAt, false)
	if a.more {
		n.wantCluster(key, a.from, a.askedAt)
	}
	obj.Tier = coopcache.TierPeer
	return obj
}
