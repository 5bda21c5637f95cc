package cluster

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const maxListedKeys = 1 << 22 // kept for all who are restoring from this node

// A restorer copies this node's share from its peers, one peer at a time.
type restorer struct {
	mu      sync.Mutex
	queue   []*peer
	busy    bool          // a source has left the queue and is not finished
	askedAt time.Duration // when the queue last stopped being empty

	// These belong to the step that is running.
	source *source
	budget float64 // bytes
	paidAt time.Duration
}

type source struct {
	peer   *peer
	keys   []string
	cursor uint64
	more   bool
}

// A listing is the keys that one peer is paging through.
type listing struct {
	keys   []string
	usedAt time.Duration
}

func (n *Node) restoreFrom(peers ...*peer) {
	if n.cfg.Client {
		return
	}
	r := &n.restorer
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.queue) == 0 {
		r.askedAt = n.now()
	}
	queued := map[*peer]bool{n.self: true}
	for _, p := range r.queue {
		queued[p] = true
	}
	for _, p := range peers {
		if !queued[p] {
			r.queue, queued[p] = append(r.queue, p), true
		}
	}
}

// restoreFromAll includes the members that have just been removed, which may still run.
func (n *Node) restoreFromAll() {
	v := n.view.Load()
	peers := slices.Clone(v.peers)
	if len(v.earlier) > 0 && n.now() < v.earlier[0].until {
		for _, p := range v.earlier[0].peers {
			if v.byID[p.id] == nil {
				peers = append(peers, p)
			}
		}
	}
	n.restoreFrom(peers...)
}

// Restoring reports whether this node still has copies to fetch from its peers.
func (n *Node) Restoring() bool { return n.restorer.pending() > 0 }

func (r *restorer) pending() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.busy {
		return len(r.queue) + 1
	}
	return len(r.queue)
}

// next finishes the source, and takes another if there is one.
func (r *restorer) next() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.source = nil
	if r.busy = len(r.queue) > 0; r.busy {
		r.source, r.queue = &source{peer: r.queue[0], more: true}, r.queue[1:]
	}
}

// restore copies as much as the rate allows.
func (n *Node) restore(ctx context.Context) {
	r := &n.restorer
	if r.pending() == 0 || !n.vouch(ctx) {
		// A node with no one to restore from must not hold up the start of the others,
		// but one failed round does not show that.
		if r.pending() == 0 || n.now() >= n.cfg.VouchTime {
			n.restored.Store(true)
		}
		return
	}
	now := n.now()
	n.mu.Lock()
	admitting := n.journal.remembers(now)
	n.mu.Unlock()
	r.mu.Lock()
	impatient := now > r.askedAt+5*n.cfg.VouchTime
	r.mu.Unlock()
	if !admitting && !impatient {
		return
	}
	earned := min(now-r.paidAt, time.Second).Seconds() * float64(n.cfg.RestoreRate)
	r.budget, r.paidAt = min(r.budget, 0)+earned, now

	if r.source == nil {
		r.next()
	}
	for s := r.source; s != nil; s = r.source {
		switch {
		case ctx.Err() != nil:
			return
		case !s.peer.usable():
			s.peer.owes.Store(true)
			r.next()
		case len(s.keys) > 0:
			if r.budget <= 0 {
				return
			}
			r.budget -= float64(n.copySome(ctx, s))
		case !s.more:
			r.next()
		case !n.listPage(ctx, s, impatient):
			return
		}
	}
	n.restored.Store(true)
}

// listPage fetches the source's next keys. It returns false to try again later.
func (n *Node) listPage(ctx context.Context, s *source, impatient bool) bool {
	v, req := n.view.Load(), n.greeting(opList)
	req.digest, req.cursor, req.flag = v.digest, s.cursor, impatient
	var reply message
	if n.call(ctx, s.peer, req, &reply, n.bulkTimeout(true)) != nil {
		return !s.peer.usable()
	}
	if reply.kind == statusBusy {
		return false
	}
	s.cursor, s.more = s.cursor+uint64(len(reply.writes)), reply.more && len(reply.writes) > 0
	for _, w := range reply.writes {
		if v.owns(n.self.id, w.key, n.cfg.Copies) {
			s.keys = append(s.keys, w.key)
		}
	}
	return true
}

// copySome copies the source's next few keys, and returns their size.
func (n *Node) copySome(ctx context.Context, s *source) int64 {
	keys := s.keys[:min(copyWorkers, len(s.keys))]
	s.keys = s.keys[len(keys):]
	var size atomic.Int64
	n.each(ctx, len(keys), func(ctx context.Context, i int) {
		if _, ok := n.lookup(ctx, keys[i]); ok {
			return
		}
		ticket := n.now()
		var reply message
		if n.call(ctx, s.peer, &message{kind: opGet, flag: true, key: keys[i]}, &reply, n.cfg.Timeout) != nil || reply.kind != statusHit {
			return
		}
		size.Add(n.cfg.size(keys[i], reply.obj.Value))
		if _, filled := n.lookup(ctx, keys[i]); !filled && n.keep(ctx, keys[i], held{reply.obj, reply.ids}, ticket) {
			n.stats.restored.Add(1)
		}
	})
	return size.Load()
}

// reaches reports whether p is a member that is up, and answers a call now.
func (n *Node) reaches(ctx context.Context, p *peer) bool {
	var reply message
	if p == nil || p.down.Load() || n.call(ctx, p, n.greeting(opProbe), &reply, n.cfg.Timeout) != nil || reply.kind != statusOK {
		return false
	}
	n.markWell(p)
	return true
}

// serveList puts the sender off until this node reaches it, and has read its new
// journal. So once a node has restored, the next one can be restarted.
func (n *Node) serveList(ctx context.Context, req, reply *message) {
	p := n.heard(req)
	if !req.flag && req.cursor == 0 && (!n.reaches(ctx, p) || n.hasStored.Load() && !n.syncedSince(ctx, p.metAt.load())) {
		reply.kind = statusBusy
		return
	}
	n.mu.Lock()
	l, ok := n.listings[req.id]
	delete(n.listings, req.id)
	n.mu.Unlock()
	if !ok || req.cursor == 0 {
		l.keys = n.keysFor(req.id, req.digest)
	}
	var full page
	for _, key := range l.keys[min(req.cursor, uint64(len(l.keys))):] {
		if reply.more = !full.add(key); reply.more {
			n.keepListing(req.id, l.keys)
			return
		}
		reply.writes = append(reply.writes, write{key: key})
	}
}

// keysFor returns the stored keys that a member owns, or all if it places differently.
func (n *Node) keysFor(id string, digest uint64) (keys []string) {
	v := n.view.Load()
	for key := range n.storedKeys() {
		if digest != v.digest || v.owns(id, key, n.cfg.Copies) {
			if keys = append(keys, key); len(keys) == maxListedKeys {
				break
			}
		}
	}
	return keys
}

// keepListing saves a listing if there is room. Otherwise the next page lists again.
func (n *Node) keepListing(id string, keys []string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	total := len(keys)
	for _, l := range n.listings {
		total += len(l.keys)
	}
	if total <= maxListedKeys {
		n.listings[id] = listing{keys, n.now()}
	}
}

func (n *Node) sweepListings() {
	oldest := n.now() - time.Minute
	n.mu.Lock()
	defer n.mu.Unlock()
	for id, l := range n.listings {
		if l.usedAt < oldest {
			delete(n.listings, id)
		}
	}
}
