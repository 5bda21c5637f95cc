package cluster

import (
	"bytes"
	"context"
	"strings"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

// This file brings the rest of an object's cluster into the hot copies of a node
// that has read the object. That is a call of its own, so no read waits for it.

const (
	maxSeedBytes      = 32 << 10  // a larger object leaves little room for others in its cluster
	maxClusterBytes   = 256 << 10 // of one reply, as Config.Size counts them
	maxClusterObjects = 256
	maxWantedClusters = 64  // waiting to be fetched
	clustersPerSecond = 256 // that one node fetches
)

// A GroupedStore knows which objects are likely to be wanted together. The Store
// of package store/disk is one.
type GroupedStore interface {
	// GetCluster returns the objects of the key's cluster; objects[i] belongs to keys[i].
	GetCluster(ctx context.Context, key string) (keys []string, objects []coopcache.Object, err error)
}

// A relative is another object of a cluster.
type relative struct {
	key string
	held
}

// A prefetcher is the queue of clusters to fetch.
type prefetcher struct {
	ready loop.Signal

	mu     sync.Mutex
	wanted []wantedCluster
	second time.Duration // the start of the one that taken counts
	taken  int
}

type wantedCluster struct {
	key   string
	owner *peer
}

func (p *prefetcher) add(key string, owner *peer, now time.Duration) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if now >= p.second+time.Second {
		p.second, p.taken = now, 0
	}
	if p.taken == clustersPerSecond || len(p.wanted) == maxWantedClusters {
		return false
	}
	p.wanted, p.taken = append(p.wanted, wantedCluster{strings.Clone(key), owner}), p.taken+1
	p.ready.Raise()
	return true
}

func (p *prefetcher) takeAll() (wanted []wantedCluster) {
	p.mu.Lock()
	defer p.mu.Unlock()
	wanted, p.wanted = p.wanted, nil
	return wanted
}

// wantCluster queues the cluster of a key that owner has just served.
func (n *Node) wantCluster(key string, owner *peer, now time.Duration) {
	if n.cfg.MaxHotBytes > 0 && !n.prefetcher.add(key, owner, now) {
		n.stats.clustersSkipped.Add(1)
	}
}

// prefetch fetches the queued clusters, one at a time.
func (n *Node) prefetch(ctx context.Context) {
	arrived := map[string]bool{} // a page's objects are read together, and ask for one cluster
	for _, w := range n.prefetcher.takeAll() {
		if arrived[w.key] {
			continue
		}
		ticket := n.now()
		var reply message
		if !w.owner.usable() || n.strained(w.owner) ||
			n.call(ctx, w.owner, &message{kind: opCluster, key: w.key}, &reply, n.cfg.Timeout) != nil || reply.kind != statusCluster {
			n.stats.clustersSkipped.Add(1)
			continue
		}
		n.stats.clustersFetched.Add(1)
		for _, r := range reply.relatives {
			arrived[r.key] = true
			r.obj.Value = bytes.Clone(r.obj.Value) // or it would keep the whole reply in memory
			if n.keepHot(r.key, r.held, ticket, true) {
				n.stats.prefetched.Add(1)
			}
		}
	}
}

// offersCluster reports whether a reader of obj should come back for its cluster.
func (n *Node) offersCluster(key string, obj coopcache.Object) bool {
	return n.cfg.Grouped != nil && n.cfg.size(key, obj.Value) <= maxSeedBytes
}

// serveCluster sends only objects of which this node is the primary, as a read of
// each would find them: a copy that it no longer owns may have been refreshed elsewhere.
func (n *Node) serveCluster(ctx context.Context, req, reply *message) {
	if n.cfg.Grouped == nil || !n.vouch(ctx) {
		reply.kind = statusUnavailable
		return
	}
	reply.kind = statusCluster
	placer, room := n.Placer(), int64(maxClusterBytes)
	for _, r := range n.lookupCluster(ctx, req.key) {
		size := n.cfg.size(r.key, r.obj.Value)
		if r.key != req.key && size <= room && len(reply.relatives) < maxClusterObjects && placer.Owner(r.key) == n.self.id {
			reply.relatives, room = append(reply.relatives, r), room-size
		}
	}
}

// lookupCluster is [Node.lookup] for keys that are not known until they have been
// read. So it leaves out each key that was being dropped as the read began, or has
// been written since.
func (n *Node) lookupCluster(ctx context.Context, key string) (found []relative) {
	blocked := map[string]bool{n.recordKey: true}
	n.mu.Lock()
	last, floor := n.journal.last(), n.journal.floor
	for key, a := range n.active {
		if a.blocksReads() {
			blocked[key] = true
		}
	}
	n.mu.Unlock()
	keys, objects, err := n.cfg.Grouped.GetCluster(ctx, key)
	if err != nil || len(keys) != len(objects) {
		return nil
	}

	n.mu.Lock()
	defer n.mu.Unlock()
	if n.journal.floor != floor || n.journal.first > last+1 { // there is no telling what was written
		return nil
	}
	for i, key := range keys {
		mark, keyFloor := n.journal.mark(key)
		version := objects[i].Version
		if !blocked[key] && n.journal.byKey[key] <= last && version > keyFloor && (version > floor || n.admittedLocked(key, version, floor)) {
			found = append(found, relative{key, held{objects[i], mark}})
		}
	}
	return found
}
