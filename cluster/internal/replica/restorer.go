package replica

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/internal/loop"
)

// A readiness is whether a node should be given traffic.
//
//	notReady ── it has its share ──► ready
//	notReady ── it is alone, or stays cut off ──► readyAlone
//	readyAlone ── it soon finds an array that holds objects ──► notReady
//	readyAlone ── it has its share, or time passes ──► ready
type readiness int32

const (
	notReady   readiness = iota
	readyAlone           // the first member to start must not hold up the others
	ready
)

// A Restorer copies this node's share from its peers, one peer at a time.
//
// A member that has kept its disk first asks each peer only for what it missed while it
// was away, and is then ready. Comparing the whole stores follows in the background, and
// brings back what a kill lost before it reached the disk.
type Restorer struct {
	Parts
	Restored atomic.Int64
	Wake     loop.Signal // raised when there is a new source

	rate      int64 // bytes a second
	readiness atomic.Int32
	whole     atomic.Uint64

	mu      sync.Mutex
	queue   []*peers.Peer
	busy    bool                     // a source has left the queue and is not finished
	askedAt time.Duration            // when the queue last stopped being empty
	skipped map[string]time.Duration // by ID, when a member could not be reached in its turn

	// These belong to the step that is running.
	source     *source
	catchingUp map[string]*source // by ID; nil unless the node has kept its disk and is not ready
	budget     float64            // bytes
	paidAt     time.Duration
	aloneAt    time.Duration // when it became readyAlone
}

// NewRestorer returns a restorer that copies up to rate bytes a second.
func NewRestorer(parts Parts, rate int64) *Restorer {
	r := &Restorer{Parts: parts, Wake: make(loop.Signal, 1), rate: rate, paidAt: -time.Second, skipped: map[string]time.Duration{}}
	if r.Run.Client {
		r.become(ready)
	}
	return r
}

// patience is how long a peer that does not help is waited for.
func (r *Restorer) patience() time.Duration { return 5 * r.Run.VouchTime }

// Whole returns the layout under which this node last had its whole share, or 0.
func (r *Restorer) Whole() uint64 {
	if r.Store.Suspect.Load() {
		return 0
	}
	return r.whole.Load()
}

// Resume takes what Whole gave in an earlier run. Call it before the node runs.
func (r *Restorer) Resume(layout uint64) {
	r.whole.Store(layout)
	r.catchingUp = map[string]*source{}
}

// RestoreFrom queues p.
func (r *Restorer) RestoreFrom(p *peers.Peer) { r.enqueue(p) }

// RestoreFromAll queues every member, and those that have just been removed.
func (r *Restorer) RestoreFromAll() {
	v := r.Dir.View()
	r.enqueue(slices.Concat(v.Peers, v.Removed(r.Run.Now()))...)
}

// Recovered queues p if it missed its turn.
func (r *Restorer) Recovered(p *peers.Peer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, skipped := r.skipped[p.ID]; skipped {
		delete(r.skipped, p.ID)
		r.enqueueLocked(p)
	}
}

func (r *Restorer) enqueue(sources ...*peers.Peer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.enqueueLocked(sources...)
}

func (r *Restorer) enqueueLocked(sources ...*peers.Peer) {
	if r.Run.Client {
		return
	}
	if len(r.queue) == 0 {
		r.askedAt = r.Run.Now()
	}
	queued := map[*peers.Peer]bool{r.Dir.Self: true}
	for _, p := range r.queue {
		queued[p] = true
	}
	for _, p := range sources {
		if !queued[p] {
			r.queue, queued[p] = append(r.queue, p), true
			r.Wake.Raise()
		}
	}
}

// Pending returns the number of peers that there are yet to restore from.
func (r *Restorer) Pending() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.busy {
		return len(r.queue) + 1
	}
	return len(r.queue)
}

// Ready reports whether the node has had its share since it started, or has no one to get it from.
func (r *Restorer) Ready() bool {
	return readiness(r.readiness.Load()) != notReady || r.Pending() == 0 && !r.awaitsSkipped()
}

func (r *Restorer) become(state readiness) { r.readiness.Store(int32(state)) }

// awaitsSkipped reports whether a member that may hold part of this node's share
// has only just stopped answering.
func (r *Restorer) awaitsSkipped() bool {
	v, now := r.Dir.View(), r.Run.Now()
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, at := range r.skipped {
		if p := v.ByID[id]; p == nil {
			delete(r.skipped, id)
		} else if r.Dir.Latecomer() && !p.Down() && p.Health() != peers.Left && now < at+r.patience() {
			return true
		}
	}
	return false
}

// judge moves between notReady and readyAlone.
func (r *Restorer) judge(vouching bool) {
	now, lastRound := r.Run.Now(), r.Run.Serving.Until()
	// One failed round does not show that there is no one.
	alone := len(r.Dir.View().Peers) == 1 || !vouching && now >= r.Run.VouchTime && (lastRound == 0 || now >= lastRound+r.patience())
	switch readiness(r.readiness.Load()) {
	case notReady:
		if alone {
			r.aloneAt = now
			r.become(readyAlone)
		}
	case readyAlone:
		if now >= r.aloneAt+2*r.patience() {
			r.become(ready)
		} else if vouching && !alone && r.Dir.Latecomer() {
			r.become(notReady)
		}
	}
}

// Step copies as much as the rate allows.
func (r *Restorer) Step(ctx context.Context) {
	if r.Pending() == 0 && readiness(r.readiness.Load()) == ready && r.Whole() != 0 || r.Run.Client {
		return
	}
	vouching := r.Run.Serving.Vouch(ctx)
	if r.judge(vouching); !vouching {
		return
	}
	now := r.Run.Now()
	r.mu.Lock()
	impatient := now > r.askedAt+r.patience()
	r.mu.Unlock()
	earned := min(now-r.paidAt, time.Second).Seconds() * float64(r.rate)
	r.budget, r.paidAt = min(r.budget, 0)+earned, now

	layout := r.Dir.View().Layout
	for s := r.next(); s != nil; s = r.next() {
		if ctx.Err() != nil || !r.advance(ctx, s, impatient) {
			return
		}
	}
	if !r.awaitsSkipped() && r.Pending() == 0 {
		r.Store.Suspect.Store(false)
		r.whole.Store(layout)
		if r.catchingUp = nil; len(r.Dir.View().Peers) > 1 {
			r.become(ready)
		}
	}
}

// advance does one call's work on s. It returns false to go on in a later step.
func (r *Restorer) advance(ctx context.Context, s *source, impatient bool) bool {
	switch now := r.Run.Now(); {
	case !s.peer.Usable() || now > s.movedAt+2*r.patience():
		s.ended, s.keys = true, nil
		if !s.missedOnly {
			r.mu.Lock()
			r.skipped[s.peer.ID] = now
			r.mu.Unlock()
		}
		return true
	case len(s.keys) == 0:
		return r.list(ctx, s, impatient)
	case r.budget <= 0 || !r.Store.Admitting() && !impatient:
		s.movedAt = now
		return false
	}
	objects, size, ok := r.copySome(ctx, s)
	r.Restored.Add(objects)
	r.budget -= float64(size)
	return ok
}

// next returns the source to work on, or nil if all are done.
func (r *Restorer) next() *source {
	if v := r.Dir.View(); r.catchingUp != nil && v.Layout == r.Whole() {
		for _, p := range v.Peers {
			if s := r.catchingUp[p.ID]; s == nil || s.peer != p {
				r.catchingUp[p.ID] = &source{peer: p, missedOnly: true, ended: p == r.Dir.Self, movedAt: r.Run.Now()}
			}
			if s := r.catchingUp[p.ID]; !s.done() {
				return s
			}
		}
		r.catchingUp = nil
		r.become(ready)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.source == nil || r.source.done() {
		r.source = nil
		if r.busy = len(r.queue) > 0; r.busy {
			r.source, r.queue = &source{peer: r.queue[0], movedAt: r.Run.Now()}, r.queue[1:]
		}
	}
	return r.source
}
