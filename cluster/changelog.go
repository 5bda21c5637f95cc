package cluster

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
)

const (
	maxLogKeys  = 1 << 16
	maxLogBytes = 8 << 20 // of keys, and as much again of values
	maxLogTries = 10
	logBatch    = 8 // changes that are sent without waiting for the interval
	copyWorkers = 8 // copies under way to or from one peer
)

// A changeLog is the objects that the other owners have yet to get. It is under Node.mu.
type changeLog struct {
	queue                []*change
	byKey                map[string]*change // also those being sent
	keyBytes, valueBytes int
	overflowed           bool
	calmUntil            time.Duration
}

// A change keeps its object while there is room, because reading it back from the
// store would look like a hit to the eviction policy.
type change struct {
	key   string
	obj   *coopcache.Object
	tries int
}

func (l *changeLog) remove(key string) {
	if c := l.byKey[key]; c != nil {
		if c.obj != nil {
			l.valueBytes -= len(c.obj.Value)
		}
		c.obj = nil
		delete(l.byKey, key)
	}
}

func (l *changeLog) clear() {
	for key := range l.byKey {
		l.remove(key)
	}
}

func (l *changeLog) enqueue(c *change) {
	l.queue, l.keyBytes = append(l.queue, c), l.keyBytes+len(c.key)
}

func (n *Node) logLocked(key string, obj coopcache.Object) {
	l := &n.log
	if n.cfg.Copies == 1 {
		return
	}
	l.remove(key)
	if len(l.queue) >= maxLogKeys || l.keyBytes >= maxLogBytes {
		n.stats.logDropped.Add(1)
		l.overflowed = true
		return
	}
	c := &change{key: key}
	if l.valueBytes+len(obj.Value) <= maxLogBytes {
		c.obj, l.valueBytes = &obj, l.valueBytes+len(obj.Value)
	}
	l.byKey[key] = c
	l.enqueue(c)
	// Sending early bounds what a kill loses. After a failure it would use up the tries.
	early := len(l.queue) >= logBatch && n.now() >= l.calmUntil
	if early || len(l.queue) >= maxLogKeys/2 || l.keyBytes >= maxLogBytes/2 || l.valueBytes >= maxLogBytes/2 {
		n.logFull.Raise()
	}
}

// sendLog sends the change log. What an owner did not get stays in it for a few tries.
func (n *Node) sendLog(ctx context.Context) {
	n.mu.Lock()
	changes := slices.DeleteFunc(n.log.queue, func(c *change) bool { return n.log.byKey[c.key] != c })
	if n.log.overflowed { // the other owners are told to find what they lack by restoring
		for _, p := range n.view.Load().peers {
			p.owed.Store(true)
		}
	}
	n.log.queue, n.log.keyBytes, n.log.overflowed = nil, 0, false
	n.mu.Unlock()
	if len(changes) == 0 {
		return
	}
	keys := make([]string, len(changes))
	for i, c := range changes {
		keys[i] = c.key
	}
	failed := n.spread(ctx, keys, false)

	n.mu.Lock()
	defer n.mu.Unlock()
	for i, c := range changes {
		switch c.tries++; {
		case n.log.byKey[c.key] != c:
		case !failed[i].Load():
			n.log.remove(c.key)
		case c.tries < maxLogTries:
			n.log.enqueue(c)
			n.log.calmUntil = n.now() + n.cfg.LogInterval
		default:
			n.stats.logDropped.Add(1)
			n.log.remove(c.key)
		}
	}
}

// spread copies keys to their other owners, and reports which did not get there.
// A node that is handing over does not count itself, and asks what is wanted.
func (n *Node) spread(ctx context.Context, keys []string, handover bool) (failed []atomic.Bool) {
	v := n.view.Load()
	shares := map[*peer][]int{}
	var targets []*peer
	var owners []string
	for i, key := range keys {
		needed := n.cfg.Copies
		owners = v.placer.AppendOwners(owners[:0], key, needed+spareOwners)
		for _, id := range owners {
			switch p := v.byID[id]; {
			case needed == 0, p == nil, p == n.self && handover:
			case p == n.self:
				needed--
			case !p.usable():
				p.owed.Store(true)
			default:
				if needed--; shares[p] == nil {
					targets = append(targets, p)
				}
				shares[p] = append(shares[p], i)
			}
		}
	}
	failed = make([]atomic.Bool, len(keys))
	n.each(ctx, len(targets), func(ctx context.Context, t int) {
		for share := shares[targets[t]]; len(share) > 0; {
			var p page
			size := 0
			for size < len(share) && p.add(keys[share[size]]) {
				size++
			}
			for _, i := range n.push(ctx, targets[t], keys, share[:size], handover) {
				failed[i].Store(true)
			}
			share = share[size:]
		}
	})
	return failed
}

// push copies some of keys to p, and returns the indexes of those that failed. The
// receiver gives a ticket first, so that it can tell how old a copy may be.
func (n *Node) push(ctx context.Context, p *peer, keys []string, share []int, askFirst bool) (failed []int) {
	offer := &message{kind: opOffer}
	if askFirst {
		for _, i := range share {
			offer.writes = append(offer.writes, write{key: keys[i]})
		}
	}
	var ticket message
	if !p.usable() || n.call(ctx, p, offer, &ticket, n.bulkTimeout(askFirst)) != nil || ticket.kind != statusOK {
		return share
	}
	if askFirst {
		var wanted []int
		for _, at := range ticket.ids {
			if at < uint64(len(share)) {
				wanted = append(wanted, share[at])
			}
		}
		share = wanted
	}
	sent := make([]bool, len(share))
	n.each(ctx, min(copyWorkers, len(share)), func(ctx context.Context, worker int) {
		for at := worker; at < len(share) && p.usable() && n.vouch(ctx); at += copyWorkers {
			sent[at] = n.sendCopy(ctx, p, keys[share[at]], &ticket)
		}
	})
	for at, i := range share {
		if !sent[at] {
			failed = append(failed, i)
		}
	}
	return failed
}

// bulkTimeout allows for a call that makes its receiver go through many keys.
func (n *Node) bulkTimeout(bulk bool) time.Duration {
	if bulk {
		return 5 * n.cfg.Timeout
	}
	return n.cfg.Timeout
}

func (n *Node) sendCopy(ctx context.Context, p *peer, key string, ticket *message) bool {
	var h held
	n.mu.Lock()
	c := n.log.byKey[key]
	ok := c != nil && c.obj != nil
	if ok {
		h.obj = *c.obj
		h.mark, _ = n.journal.mark(key)
	}
	n.mu.Unlock()
	if !ok {
		if h, ok = n.lookup(ctx, key); !ok {
			return true // there is nothing left to send
		}
	}
	req := &message{kind: opCopy, key: key, obj: h.obj, ids: h.mark, life: ticket.life, age: ticket.age}
	var reply message
	if n.call(ctx, p, req, &reply, n.cfg.Timeout) != nil || reply.kind != statusOK {
		return false
	}
	n.stats.copiesSent.Add(1)
	return true
}

func (n *Node) serveOffer(ctx context.Context, req, reply *message) {
	if n.phase() != running || !n.vouch(ctx) {
		reply.kind = statusUnavailable
		return
	}
	for i, w := range req.writes {
		if _, ok := n.lookup(ctx, w.key); !ok {
			reply.ids = append(reply.ids, uint64(i))
		}
	}
	reply.life, reply.age = n.life, n.now()
}

func (n *Node) serveCopy(ctx context.Context, req, reply *message) {
	if h, ok := n.lookup(ctx, req.key); ok && h.obj.Version >= req.obj.Version {
		return
	}
	if req.life != n.life || !n.keep(ctx, req.key, held{req.obj, req.ids}, req.age) {
		reply.kind = statusRetry
	}
}
