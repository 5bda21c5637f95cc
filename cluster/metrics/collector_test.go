package metrics_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/cluster/gossip"
	"github.com/coopcache/coopcache/cluster/metrics"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/transport"
)

func Example() {
	cache, err := store.NewMemory(store.Config{})
	if err != nil {
		log.Fatal(err)
	}
	registry := prometheus.NewRegistry() // serve it with promhttp.HandlerFor
	if err := metrics.Register(registry, "store", cache.Stats); err != nil {
		log.Fatal(err)
	}
	_, _ = cache.Get(context.Background(), "absent")

	families, _ := registry.Gather()
	for _, f := range families {
		if value := f.GetMetric()[0].GetCounter().GetValue(); value > 0 {
			fmt.Println(f.GetName(), value)
		}
	}
	// Output: coopcache_store_misses_total 1
}

func returning[S any](s S) func() S { return func() S { return s } }

func TestEveryPartsStatsAreExported(t *testing.T) {
	r := prometheus.NewPedanticRegistry()
	var station backupicp.StationStats
	station.Ring.Peers = 5
	labelled, err := metrics.NewCollector("array", returning(cluster.Stats{PeerHits: 3, MembersUp: 4}), prometheus.Labels{"array": "images"})
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(
		r.Register(labelled),
		metrics.Register(r, "gossip", returning(gossip.Stats{})),
		metrics.Register(r, "store", returning(store.Stats{Bytes: 6})),
		metrics.Register(r, "disk", returning(disk.Stats{})),
		metrics.Register(r, "backup", returning(backupicp.TierStats{})),
		metrics.Register(r, "station", returning(station)),
		metrics.Register(r, "http", returning(httpcache.Stats{})),
		metrics.Register(r, "transport", returning(transport.Stats{})),
	); err != nil {
		t.Fatal(err)
	}
	const want = `
# HELP coopcache_array_members_up Members that are neither down, sick nor gone.
# TYPE coopcache_array_members_up gauge
coopcache_array_members_up{array="images"} 4
# HELP coopcache_array_peer_hits_total Reads answered by another member.
# TYPE coopcache_array_peer_hits_total counter
coopcache_array_peer_hits_total{array="images"} 3
# HELP coopcache_station_ring_peers Nodes of the ring that this one now takes for alive.
# TYPE coopcache_station_ring_peers gauge
coopcache_station_ring_peers 5
# HELP coopcache_store_bytes Bytes that the objects in memory take now.
# TYPE coopcache_store_bytes gauge
coopcache_store_bytes 6
`
	if err := testutil.GatherAndCompare(r, strings.NewReader(want),
		"coopcache_array_members_up", "coopcache_array_peer_hits_total", "coopcache_station_ring_peers", "coopcache_store_bytes"); err != nil {
		t.Error(err)
	}
}

func TestUnusableStatsAreRefused(t *testing.T) {
	r := prometheus.NewRegistry()
	for i, err := range []error{
		metrics.Register(r, "two words", returning(store.Stats{})),
		metrics.Register[store.Stats](r, "store", nil),
		metrics.Register(r, "number", returning(7)),
		metrics.Register(r, "untagged", returning(struct{ Hits int64 }{})),
		metrics.Register(r, "text", returning(struct {
			Name string `json:"name"`
		}{})),
	} {
		if !errors.Is(err, coopcache.ErrConfig) {
			t.Errorf("case %d: %v", i, err)
		}
	}
}
