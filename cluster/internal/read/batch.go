package read

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

// A batchKey is a key of a batch that this node could not answer at once.
type batchKey struct {
	key    string
	stale  uint64
	token  uint64 // of the lease that it claims, or with Busy of the one that it waits for
	result *coopcache.Result
	status protocol.Kind // of its last answer. With Hit, Loaded or Failed it has its result.
	fill   *filling      // with Granted
	owner  *peers.Peer   // who gave that answer

	failedOver, waited bool // so that each is counted once
}

// A share is the keys of a batch that go to one peer.
type share struct {
	peer *peers.Peer
	keys []*batchKey
}

func addToShare(shares []share, p *peers.Peer, k *batchKey) []share {
	i := slices.IndexFunc(shares, func(s share) bool { return s.peer == p })
	if i < 0 {
		i, shares = len(shares), append(shares, share{peer: p})
	}
	shares[i].keys = append(shares[i].keys, k)
	return shares
}

// callShares sends each peer a request for each of its keys, all peers at once.
func callShares[Q protocol.Request[R], R any](ctx context.Context, r *Reader, shares []share, timeout time.Duration, request func(*batchKey) Q, got func(*batchKey, *peers.Peer, R)) {
	r.Caller.Each(ctx, len(shares), func(ctx context.Context, i int) {
		s := shares[i]
		reqs := make([]Q, len(s.keys))
		for i, k := range s.keys {
			reqs[i] = request(k)
		}
		peers.CallMany(ctx, r.Caller, s.peer, reqs, timeout, func(i int, reply R) { got(s.keys[i], s.peer, reply) })
	})
}

// GetMany is that of cluster.Node.
func (r *Reader) GetMany(ctx context.Context, keys []string) []coopcache.Result {
	results, rest := make([]coopcache.Result, len(keys)), make([]batchKey, 0, len(keys))
	remote := make([]*batchKey, 0, len(keys))
	for i, key := range keys {
		m, ok := r.Here(ctx, key, 0, &results[i].Object)
		if ok {
			continue
		}
		results[i] = coopcache.Result{Err: coopcache.ErrNotFound}
		rest = append(rest, batchKey{key: key, result: &results[i]})
		if !m.inStore && len(key) <= coopcache.MaxKeySize {
			remote = append(remote, &rest[len(rest)-1])
		}
	}
	r.slowReads.Add(int64(len(rest)))
	askOwners(ctx, r, remote, (*batchKey).get, func(k *batchKey, a answer) {
		if a.Status == protocol.Hit && !r.tooOldForLoader(k.key, &a) {
			r.hitInBatch(k, &a)
		}
	})
	stopped := r.Run.Serving.Check(ctx)
	for i := range rest {
		if result := rest[i].result; result.Err != nil && stopped != nil {
			result.Err = stopped
		} else if result.Err != nil {
			r.Counts.GetMisses.Add(1)
		}
	}
	return results
}

func (k *batchKey) get() protocol.Get { return protocol.Get{Key: k.key, Stale: k.stale} }

// askOwners is askOwner for a batch. A key that no owner answers is left as Unavailable.
// A strained owner is asked like any other, since one call costs it little.
func askOwners[Q protocol.Request[protocol.Answer]](ctx context.Context, r *Reader, keys []*batchKey, request func(*batchKey) Q, got func(*batchKey, answer)) {
	for _, k := range keys {
		k.status = protocol.Unavailable
	}
	var failed []*peers.Peer
	for try := 0; try <= r.Run.Copies && len(keys) > 0 && ctx.Err() == nil; try++ {
		shares, askedAt := r.route(keys, failed), r.Run.Now()
		callShares(ctx, r, shares, r.Run.Timeout, request, func(k *batchKey, from *peers.Peer, reply protocol.Answer) {
			if k.status, k.owner = reply.Status, from; reply.Status != protocol.Unavailable {
				got(k, answer{reply, from, askedAt})
			}
		})
		keys = nil
		for _, s := range shares {
			if left := slices.DeleteFunc(s.keys, func(k *batchKey) bool { return k.status != protocol.Unavailable }); len(left) > 0 {
				keys, failed = append(keys, left...), append(failed, s.peer)
			}
		}
	}
}

// route gives each key to the first of its owners that is usable and has not failed this batch.
func (r *Reader) route(keys []*batchKey, failed []*peers.Peer) (shares []share) {
	v := r.Dir.View()
	for _, k := range keys {
		p := v.ByID[v.Placer.Owner(k.key)]
		if p == nil || !p.Usable() || slices.Contains(failed, p) {
			if !k.failedOver {
				k.failedOver = true
				r.Counts.Failovers.Add(1)
			}
			owners := slices.DeleteFunc(v.AppendUsable(nil, k.key, r.Run.Copies+1), func(p *peers.Peer) bool { return slices.Contains(failed, p) })
			if len(owners) == 0 {
				continue
			}
			p = owners[0]
		}
		shares = addToShare(shares, p, k)
	}
	return shares
}

// hitInBatch is hit for a value that shares its memory with the rest of its batch.
func (r *Reader) hitInBatch(k *batchKey, a *answer) {
	if _, kept := r.Store.Hot.Weigh(k.key, a.Obj.Value); kept && a.from != r.Dir.Self {
		a.Obj.Value = bytes.Clone(a.Obj.Value)
	}
	a.Obj.Tier = coopcache.TierMemory // a batch carries none; what this node has gained since Here was stored just now
	k.status, *k.result = protocol.Hit, coopcache.Result{Object: r.hit(k.key, a)}
}
