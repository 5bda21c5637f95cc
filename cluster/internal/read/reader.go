// Package read is a request's way through the array: to a hot copy, to the key's
// owner, to its other holders, and at last to the loader.
package read

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/lease"
	"github.com/coopcache/coopcache/cluster/internal/local"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/internal/striped"
	"github.com/coopcache/coopcache/store"
)

// Parts are the other parts of the node, as this package needs them.
type Parts struct {
	Run    *run.Run
	Dir    *peers.Directory
	Caller *peers.Caller
	Store  *local.Store
	Owner  *lease.Owner
	Holder *lease.Holder

	Sentinels Sentinels

	// StartLoad opens the span of a loader.
	StartLoad func(ctx context.Context, key string) (context.Context, func(error))
}

// A Reader does this node's reads.
type Reader struct {
	Parts
	Counts struct {
		PeerHits, GetMisses             atomic.Int64
		Failovers, Handovers, Ownerless atomic.Int64
		Loads, Waits, WaitsExpired      atomic.Int64
	}

	localHits, hotHits       *striped.Counter // of Here
	slowReads, slowLocalHits atomic.Int64     // the rest

	clusters *Clusters
	alone    *store.Memory // holds nothing; see loadAlone

	mu       sync.Mutex
	watches  map[uint64]*watch    // by token
	failures lease.Recents[error] // of the loaders that ran here
}

// New returns a reader that tells clusters what it has read from others.
func New(parts Parts, clusters *Clusters) (*Reader, error) {
	alone, err := store.NewMemory(store.Config{MaxBytes: 1, Clock: parts.Run.Clock})
	return &Reader{
		Parts: parts, localHits: new(striped.Counter), hotHits: new(striped.Counter),
		clusters: clusters, alone: alone, watches: map[uint64]*watch{},
	}, err
}

// Close fails the callers that wait for a load with no owner.
func (r *Reader) Close() error { return r.alone.Close() }

// Reads returns the number of reads, and of those that this node's store and its hot copies answered.
func (r *Reader) Reads() (all, local, hot int64) {
	local, hot = r.localHits.Sum(), r.hotHits.Sum()
	return local + hot + r.slowReads.Load(), local + r.slowLocalHits.Load(), hot
}

// A Miss is what a read has found out at its own node.
type Miss struct {
	inStore bool   // this node is the primary, and its store lacks the key
	stores  uint64 // what the key's stripe had counted before that
}

// Here is the first step of every read. It answers from this node if it can, and takes no
// lock for that. It fills in an object, since to return one through each call
// would cost as much as to find it.
func (r *Reader) Here(ctx context.Context, key string, stale uint64, into *coopcache.Object) (m Miss, ok bool) {
	now, hash := r.Run.NowAtMost(), xxh3.HashString(key)
	if ctx.Err() != nil || len(key) > coopcache.MaxKeySize {
		return m, false
	}
	if !r.Run.Serving.Vouches(now) {
		if !r.Store.Hot.Takes(key) || !r.Run.Serving.Vouch(ctx) {
			return m, false
		}
		now = r.Run.Now()
	}
	v := r.Dir.View()
	if !v.SurelyPrimary(hash) {
		if obj := r.Store.Hot.Get(key, hash, stale, now); obj != nil {
			r.hotHits.Inc()
			*into = *obj
			return m, true
		}
		if !v.IsPrimary(key, hash) {
			return m, false
		}
	}
	m = Miss{true, r.Store.StripeAt(hash).Stores.Load()}
	if ok = r.Store.Read(ctx, key, hash, into) && into.Version > stale; ok {
		r.localHits.Inc()
		return m, true
	}
	// A node that stands in for a key's owners may have nothing of it but a hot copy.
	if obj := r.Store.Hot.Get(key, hash, stale, now); obj != nil {
		r.hotHits.Inc()
		*into = *obj
		return m, true
	}
	return m, false
}

// Get is the rest of that of cluster.Node.
func (r *Reader) Get(ctx context.Context, key string, m Miss) (obj coopcache.Object, err error) {
	if err := r.Run.Serving.Check(ctx); err != nil {
		return obj, err
	}
	if r.slowReads.Add(1); len(key) > coopcache.MaxKeySize {
		r.Counts.GetMisses.Add(1)
		return obj, coopcache.ErrNotFound
	}
	a := answer{Answer: protocol.Answer{Status: protocol.Miss}, from: r.Dir.Self}
	if !m.inStore {
		a = r.askOwner(ctx, question{key: key})
	}
	if a.Status == protocol.Miss {
		r.search(ctx, key, 0, &a)
	}
	if a.Status == protocol.Hit && !r.tooOldForLoader(key, &a) {
		return r.hit(key, &a), nil
	}
	if err := r.Run.Serving.Check(ctx); err != nil {
		return obj, err
	}
	r.Counts.GetMisses.Add(1)
	return obj, coopcache.ErrNotFound
}

// tooOldForLoader is the part of [Reader.followWrites] that covers other nodes' copies.
func (r *Reader) tooOldForLoader(key string, a *answer) bool {
	return a.from != r.Dir.Self && r.Store.Stripe(key).LoadsAfterWrites.Load() > 0 && !r.Store.Covers(key, a.Mark, a.askedAt)
}

// A question is a read. With a claim it also asks for the lease of a miss.
type question struct {
	key   string
	stale uint64
	claim protocol.Claim
}

// An answer is a reply to one, or Unavailable if none came.
type answer struct {
	protocol.Answer
	from    *peers.Peer
	askedAt time.Duration
}

func (r *Reader) ask(ctx context.Context, p *peers.Peer, q question) answer {
	a := answer{from: p}
	get, acquire := protocol.Get{Key: q.key, Stale: q.stale}, protocol.Acquire{Key: q.key, Stale: q.stale, Claim: q.claim}
	var err error
	switch self, leasing := p == r.Dir.Self, q.claim.Token != 0; {
	case self && leasing:
		a.Answer = r.Owner.Acquire(ctx, acquire)
	case self:
		a.Answer = r.Owner.Get(ctx, get)
	case leasing:
		a.askedAt = r.Run.Now()
		a.Answer, err = peers.Read(ctx, r.Caller, p, acquire)
	default:
		a.askedAt = r.Run.Now()
		a.Answer, err = peers.Read(ctx, r.Caller, p, get)
	}
	if err != nil {
		a.Status = protocol.Unavailable
	}
	return a
}

// askOwner asks the first of the key's owners that will answer.
func (r *Reader) askOwner(ctx context.Context, q question) answer {
	v := r.Dir.View()
	primary := v.ByID[v.Placer.Owner(q.key)]
	healthy := primary != nil && primary.Usable() && !r.Caller.Strained(primary)
	if healthy {
		if a := r.ask(ctx, primary, q); a.Status != protocol.Unavailable {
			return a
		}
	}
	r.Counts.Failovers.Add(1)
	owners := v.AppendUsable(nil, q.key, r.Run.Copies+1)
	// A strained owner is spared the hits, but keeps the leases: they must all be in one place.
	if len(owners) > 1 && r.Run.Copies > 1 && r.Caller.Strained(owners[0]) && !r.Caller.Strained(owners[1]) {
		if a := r.ask(ctx, owners[1], question{key: q.key, stale: q.stale}); a.Status == protocol.Hit {
			return a
		}
	}
	for _, p := range owners {
		if (p != primary || !healthy) && p.Usable() && ctx.Err() == nil {
			if a := r.ask(ctx, p, q); a.Status != protocol.Unavailable {
				return a
			}
		}
	}
	return answer{Answer: protocol.Answer{Status: protocol.Unavailable}}
}

// search looks for a key that a.from has missed, and on success replaces a.
func (r *Reader) search(ctx context.Context, key string, stale uint64, a *answer) bool {
	others := r.Dir.OtherHolders(key, a.from)
	if len(others) == 0 {
		return false
	}
	answers := make([]answer, len(others))
	r.Caller.Transport.Each(ctx, len(others), func(ctx context.Context, i int) bool {
		answers[i] = r.ask(ctx, others[i], question{key: key, stale: stale})
		return answers[i].Status == protocol.Hit
	})
	for i := range answers {
		if answers[i].Status == protocol.Hit {
			*a = answers[i]
			r.Counts.Handovers.Add(1)
			return true
		}
	}
	return false
}

// hit counts an answer that brought an object, and returns that.
func (r *Reader) hit(key string, a *answer) coopcache.Object {
	obj := a.Obj
	if a.from == r.Dir.Self {
		r.slowLocalHits.Add(1)
		return obj
	}
	r.Counts.PeerHits.Add(1)
	r.Store.KeepHot(key, a.Held, a.askedAt, false)
	if a.HasCluster {
		r.clusters.want(key, a.from, a.askedAt)
	}
	obj.Tier = coopcache.TierPeer
	return obj
}
