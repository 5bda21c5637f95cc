package dht

import (
	"fmt"
	"runtime"
	"slices"
	"sort"
	"testing"
)

func liveHeap() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

// growDirectly adds nodes whose tables are filled from the whole list, each
// cell with a random one of the nodes that fit it.
func (r *ring) growDirectly(count int) {
	for range count {
		r.start(r.newAddr()).state = stateJoined
	}
	slices.SortFunc(r.nodes, byID)
	peers := r.peers()
	for i, n := range r.nodes {
		for j := -defaultLeafSize / 2; j <= defaultLeafSize/2; j++ {
			n.table.add(peers[(i+j+count)%count])
		}
		for row, rest := 0, peers; len(rest) > 1; row++ {
			var own []Peer
			for len(rest) > 0 {
				digit := rest[0].ID.digit(row)
				end := sort.Search(len(rest), func(k int) bool { return rest[k].ID.digit(row) > digit })
				if digit == n.self.ID.digit(row) {
					own = rest[:end]
				} else {
					n.table.place(rest[r.random.IntN(end)])
				}
				rest = rest[end:]
			}
			rest = own
		}
	}
}

// BenchmarkRing checks 100,000 lookups against brute force, reports their mean
// hops, and times more. Bytes are the live heap, the network's share included.
func BenchmarkRing(b *testing.B) {
	for _, c := range []struct {
		size  int
		grow  func(*ring, int)
		limit float64
	}{{1000, (*ring).grow, 2.7}, {10_000, (*ring).grow, 3.5}, {100_000, (*ring).growDirectly, 4.3}} {
		b.Run(fmt.Sprint(c.size), func(b *testing.B) {
			r, before := newRing(b, 1, 0), liveHeap()
			c.grow(r, c.size)
			bytes := liveHeap() - before
			hops := r.checkLookups(100_000)
			if hops > c.limit {
				b.Errorf("%.2f hops, want at most %v", hops, c.limit)
			}
			for b.Loop() {
				_, err := r.pick().Lookup(r.ctx, r.key(), 2)
				must(b, err)
			}
			b.ReportMetric(hops, "hops")
			b.ReportMetric(bytes/float64(c.size), "B/node")
		})
	}
}

// BenchmarkJoin adds nodes to a ring of 1,000.
func BenchmarkJoin(b *testing.B) {
	r := newRing(b, 1, 1000)
	before := r.net.Stats().Messages
	for b.Loop() {
		r.grow(1)
	}
	b.ReportMetric(float64(r.net.Stats().Messages-before)/2/float64(b.N), "calls/op")
}

// BenchmarkStep steps one node of a healthy ring of 1,000.
func BenchmarkStep(b *testing.B) {
	r := newRing(b, 1, 1000)
	r.step(2 * auditPeriod)
	before := r.net.Stats().Messages
	for i := 0; b.Loop(); i++ {
		r.nodes[i%len(r.nodes)].Step(r.ctx)
	}
	b.ReportMetric(float64(r.net.Stats().Messages-before)/2/float64(b.N), "calls/op")
}
