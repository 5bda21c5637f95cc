package cluster

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/transport"
)

// remoteReader returns a client of one member that holds keys, over TCP. Its hot
// copies expire at once, so it pays for every cluster and gains nothing.
func remoteReader(b *testing.B, keys []string, clusters bool) *Node {
	check := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	files, err := disk.Open(disk.Config{InMemory: true, Manual: true})
	check(err)
	b.Cleanup(func() { files.Close() })
	var members Static
	start := func(cfg Config) *Node {
		tr, err := transport.Listen(transport.Config{Logger: quiet})
		check(err)
		if members == nil {
			members = Addrs(tr.Addr())
		}
		cfg.Transport, cfg.Members, cfg.Logger = tr, members, quiet
		n, err := New(cfg)
		check(err)
		b.Cleanup(func() { n.Close(); tr.Close() })
		return n
	}
	cfg := Config{Store: files}
	if clusters {
		cfg.Grouped = files
	}
	owner := start(cfg)
	for _, key := range keys {
		check(owner.Put(b.Context(), key, coopcache.Object{Value: make([]byte, 4<<10)}))
	}
	return start(Config{Client: true, MaxHotBytes: 8 << 20, MaxHotAge: time.Millisecond})
}

// BenchmarkClusterCost gives the rate of remote hits while clusters are fetched,
// as a ratio to the rate without. The two take turns, and the median is reported.
func BenchmarkClusterCost(b *testing.B) {
	keys := make([]string, 4096)
	for i := range keys {
		keys[i] = fmt.Sprintf("http://host/%d/%d", i/16, i)
	}
	turn := func(n *Node) float64 {
		before, began := n.Stats().PeerHits, time.Now()
		var callers sync.WaitGroup
		for range 32 {
			callers.Go(func() {
				for time.Since(began) < time.Second { // the period of the limit on clusters
					if _, err := n.Get(b.Context(), keys[rand.IntN(len(keys))]); err != nil {
						b.Error(err)
						return
					}
				}
			})
		}
		callers.Wait()
		return float64(n.Stats().PeerHits-before) / time.Since(began).Seconds()
	}
	without, with := remoteReader(b, keys, false), remoteReader(b, keys, true)
	var ratios []float64
	for b.Loop() {
		ratios = append(ratios, turn(with)/turn(without))
	}
	slices.Sort(ratios)
	b.ReportMetric(ratios[len(ratios)/2], "ratio")
	b.ReportMetric(float64(with.Stats().ClustersFetched)/float64(b.N), "clusters/s")
}
