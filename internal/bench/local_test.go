package bench

import (
	"context"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/transport"
)

// startLocalArray returns one member of three, which run in this process over TCP with their default settings.
func startLocalArray(b *testing.B) (node *cluster.Node, id string) {
	var transports []*transport.TCP
	var addrs []string
	for range 3 {
		tr, err := transport.Listen(transport.Config{})
		remoteCheck(b, err)
		b.Cleanup(func() { tr.Close() })
		transports, addrs = append(transports, tr), append(addrs, tr.Addr())
	}
	var nodes []*cluster.Node
	for _, tr := range transports {
		node, err := cluster.New(cluster.Config{
			Transport: tr, Members: cluster.Addrs(addrs...), MaxBytes: 2 * memoryBudget, MaxHotAge: time.Hour, Logger: slog.New(slog.DiscardHandler),
		})
		remoteCheck(b, err)
		b.Cleanup(func() { node.Close() })
		nodes = append(nodes, node)
	}
	for _, node := range nodes {
		for node.Ready() != nil || node.Stats().MembersUp < 3 {
			time.Sleep(10 * time.Millisecond)
		}
	}
	return nodes[0], addrs[0]
}

// BenchmarkLocalHit sets Node.Fetch of a key that the node owns, and of one of which it
// has a hot copy, beside groupcache's Get of a key that it holds. Neither has an expiry.
// The smaller set of keys fits in the processor's cache, and the larger does not.
func BenchmarkLocalHit(b *testing.B) {
	for _, count := range []int{1 << 10, memoryKeys} {
		b.Run(fmt.Sprint("keys=", count), func(b *testing.B) { compareLocalHits(b, count) })
	}
}

func compareLocalHits(b *testing.B, count int) {
	node, self := startLocalArray(b)
	value := make([]byte, 100)
	load := func(context.Context, string) (coopcache.Object, error) { return coopcache.Object{Value: value}, nil }
	fetch := func(key string) bool {
		obj, err := node.Fetch(context.Background(), key, load)
		return err == nil && len(obj.Value) == len(value)
	}
	for _, kind := range []string{"owned", "hot"} {
		var keys []string
		for i := 0; len(keys) < count; i++ {
			if key := memoryKey(i); (node.Placer().Owner(key) == self) == (kind == "owned") {
				keys = append(keys, key)
				fetch(key)
				fetch(key) // a load leaves no hot copy
			}
		}
		requests, theirs := memoryRequests(keys), fillGroupcache(keys, value)
		for _, threads := range []int{1, 2} {
			b.Run(fmt.Sprintf("%s/threads=%d", kind, threads), func(b *testing.B) {
				before := node.Stats()
				compareHits(b, []string{"coopcache", "groupcache"}, []memoryReader{fetch, theirs}, requests, threads)
				if s := node.Stats(); s.Loads+s.PeerHits != before.Loads+before.PeerHits {
					b.Fatal("not every read was a hit at home")
				}
			})
		}
	}
}
