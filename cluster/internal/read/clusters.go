package read

import (
	"bytes"
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/local"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/internal/loop"
)

// The limits of prefetching.
const (
	MaxClusterBytes   = 256 << 10 // of one reply, as Config.Size counts them
	MaxWantedClusters = 64        // waiting to be fetched
	clustersPerSecond = 256       // that one node fetches
)

// Clusters brings the rest of an object's disk cluster into the hot copies of a node
// that has read the object. That is a call of its own, so no read waits for it.
type Clusters struct {
	Parts
	Ready  loop.Signal // raised when there is one to fetch
	Counts struct{ Fetched, Skipped, Prefetched atomic.Int64 }

	grouped local.Grouped // nil if this node has none to give
	queue   clusterQueue
}

// NewClusters returns a prefetcher that answers others from grouped, unless that is nil.
func NewClusters(parts Parts, grouped local.Grouped) *Clusters {
	return &Clusters{Parts: parts, Ready: make(loop.Signal, 1), grouped: grouped}
}

type clusterQueue struct {
	mu     sync.Mutex
	wanted []wantedCluster
	second time.Duration // the start of the one that taken counts
	taken  int
}

type wantedCluster struct {
	key   string
	owner *peers.Peer
}

func (q *clusterQueue) add(key string, owner *peers.Peer, now time.Duration) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if now >= q.second+time.Second {
		q.second, q.taken = now, 0
	}
	if q.taken == clustersPerSecond || len(q.wanted) == MaxWantedClusters {
		return false
	}
	q.wanted, q.taken = append(q.wanted, wantedCluster{strings.Clone(key), owner}), q.taken+1
	return true
}

func (q *clusterQueue) takeAll() (wanted []wantedCluster) {
	q.mu.Lock()
	defer q.mu.Unlock()
	wanted, q.wanted = q.wanted, nil
	return wanted
}

// want queues the cluster of a key that owner has just served.
func (c *Clusters) want(key string, owner *peers.Peer, now time.Duration) {
	switch {
	case !c.Store.Hot.Enabled():
	case c.queue.add(key, owner, now):
		c.Ready.Raise()
	default:
		c.Counts.Skipped.Add(1)
	}
}

// Fetch fetches the queued clusters, one at a time.
func (c *Clusters) Fetch(ctx context.Context) {
	arrived := map[string]bool{} // a page's objects are read together, and ask for one cluster
	for _, w := range c.queue.takeAll() {
		if arrived[w.key] {
			continue
		}
		ticket := c.Run.Now()
		var reply protocol.Relatives
		if w.owner.Usable() && !c.Caller.Strained(w.owner) {
			reply, _ = peers.Call(ctx, c.Caller, w.owner, protocol.Cluster{Key: w.key}, c.Run.Timeout)
		}
		if reply.Status != protocol.Clustered {
			c.Counts.Skipped.Add(1)
			continue
		}
		c.Counts.Fetched.Add(1)
		for _, r := range reply.Objects {
			arrived[r.Key] = true
			r.Obj.Value = bytes.Clone(r.Obj.Value) // or it would keep the whole reply in memory
			if c.Store.KeepHot(r.Key, r.Held, ticket, true) {
				c.Counts.Prefetched.Add(1)
			}
		}
	}
}

// Serve sends only objects of which this node is the primary, as a read of each
// would find them: a copy that it no longer owns may have been refreshed elsewhere.
func (c *Clusters) Serve(ctx context.Context, req protocol.Cluster) protocol.Relatives {
	if c.grouped == nil || !c.Run.Serving.Vouch(ctx) {
		return protocol.Relatives{Status: protocol.Unavailable}
	}
	reply := protocol.Relatives{Status: protocol.Clustered}
	placer, room := c.Dir.View().Placer, int64(MaxClusterBytes)
	for _, r := range c.Store.LookupCluster(ctx, c.grouped, req.Key) {
		size := c.Run.Size(r.Key, r.Obj.Value)
		if r.Key != req.Key && size <= room && len(reply.Objects) < protocol.MaxRelatives && placer.Owner(r.Key) == c.Run.ID {
			reply.Objects, room = append(reply.Objects, r), room-size
		}
	}
	return reply
}
