package replica

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

// A Restorer copies this node's share from its peers, one peer at a time.
type Restorer struct {
	Parts
	Restored atomic.Int64

	rate     int64 // bytes a second
	finished atomic.Bool

	mu      sync.Mutex
	queue   []*peers.Peer
	busy    bool            // a source has left the queue and is not finished
	askedAt time.Duration   // when the queue last stopped being empty
	skipped map[string]bool // by ID, the members that could not be reached in their turn

	// These belong to the step that is running.
	source *source
	budget float64 // bytes
	paidAt time.Duration
}

type source struct {
	peer   *peers.Peer
	keys   []string
	cursor uint64
	more   bool
}

// NewRestorer returns a restorer that copies up to rate bytes a second.
func NewRestorer(parts Parts, rate int64) *Restorer {
	return &Restorer{Parts: parts, rate: rate, paidAt: -time.Second, skipped: map[string]bool{}}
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
	skipped := r.skipped[p.ID]
	delete(r.skipped, p.ID)
	r.mu.Unlock()
	if skipped {
		r.enqueue(p)
	}
}

func (r *Restorer) enqueue(sources ...*peers.Peer) {
	if r.Run.Client {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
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

// Ready reports whether the node has had its share since it started.
func (r *Restorer) Ready() bool { return r.finished.Load() || r.Pending() == 0 }

// next finishes the source, and takes another if there is one.
func (r *Restorer) next() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.source = nil
	if r.busy = len(r.queue) > 0; r.busy {
		r.source, r.queue = &source{peer: r.queue[0], more: true}, r.queue[1:]
	}
}

// Step copies as much as the rate allows.
func (r *Restorer) Step(ctx context.Context) {
	if r.Pending() == 0 || !r.Run.Serving.Vouch(ctx) {
		// A node with no one to restore from must not hold up the start of the others,
		// but one failed round does not show that.
		if r.Pending() == 0 || r.Run.Now() >= r.Run.VouchTime {
			r.finished.Store(true)
		}
		return
	}
	now := r.Run.Now()
	r.mu.Lock()
	impatient := now > r.askedAt+5*r.Run.VouchTime
	r.mu.Unlock()
	if !r.Store.Admitting() && !impatient {
		return
	}
	earned := min(now-r.paidAt, time.Second).Seconds() * float64(r.rate)
	r.budget, r.paidAt = min(r.budget, 0)+earned, now

	if r.source == nil {
		r.next()
	}
	for s := r.source; s != nil; s = r.source {
		switch {
		case ctx.Err() != nil:
			return
		case !s.peer.Usable():
			r.mu.Lock()
			r.skipped[s.peer.ID] = true
			r.mu.Unlock()
			r.next()
		case len(s.keys) > 0:
			if r.budget <= 0 {
				return
			}
			r.budget -= float64(r.copySome(ctx, s))
		case !s.more:
			r.next()
		case !r.listPage(ctx, s, impatient):
			return
		}
	}
	r.finished.Store(true)
}

// listPage fetches the source's next keys. It returns false to try again later.
func (r *Restorer) listPage(ctx context.Context, s *source, impatient bool) bool {
	v := r.Dir.View()
	req := protocol.List{Greeting: r.Caller.Greeting(), Digest: v.Digest, Skip: s.cursor, Impatient: impatient}
	reply, err := peers.Call(ctx, r.Caller, s.peer, req, r.bulkTimeout())
	if err != nil {
		return !s.peer.Usable()
	}
	if reply.Status == protocol.Busy {
		return false
	}
	s.cursor, s.more = s.cursor+uint64(len(reply.Keys)), reply.More && len(reply.Keys) > 0
	for _, key := range reply.Keys {
		if v.Owns(r.Run.ID, key, r.Run.Copies) {
			s.keys = append(s.keys, key)
		}
	}
	return true
}

// copySome copies the source's next few keys, and returns their size.
func (r *Restorer) copySome(ctx context.Context, s *source) int64 {
	keys := s.keys[:min(Workers, len(s.keys))]
	s.keys = s.keys[len(keys):]
	var size atomic.Int64
	r.Caller.Each(ctx, len(keys), func(ctx context.Context, i int) {
		if _, ok := r.Store.Lookup(ctx, keys[i]); ok {
			return
		}
		ticket := r.Run.Now()
		reply, _ := peers.Call(ctx, r.Caller, s.peer, protocol.Get{Key: keys[i], Restore: true}, r.Run.Timeout)
		if reply.Status != protocol.Hit {
			return
		}
		size.Add(r.Run.Size(keys[i], reply.Obj.Value))
		if _, filled := r.Store.Lookup(ctx, keys[i]); !filled && r.Store.Keep(ctx, keys[i], reply.Held, ticket) {
			r.Restored.Add(1)
		}
	})
	return size.Load()
}
