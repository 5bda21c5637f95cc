package sim_test

import (
	"errors"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/p2p"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/policy"
)

func clientsWorkload(t *testing.T) *sim.Workload {
	src, err := trace.Generate(trace.Model{Requests: 1000, Objects: 300, Clients: 12, Size: 1000, Seed: 1})
	if err != nil {
		t.Fatal(err)
	}
	return load(t, src)
}

func TestP2PWithRoomForAllLoadsEachObjectOnce(t *testing.T) {
	w := clientsWorkload(t)
	for _, scheme := range p2p.Schemes() {
		var observed int64
		s := sim.P2P{Scheme: scheme, Proxies: 3, OnRequest: func(sim.P2PRequest) { observed++ }}
		res := run(t, w, sim.Config{Scheme: s, Policy: policy.LRU})
		if res.Hits != res.Requests-res.Objects || observed != res.Requests {
			t.Errorf("%s: %d hits and %d observed, of %d requests for %d objects", scheme, res.Hits, observed, res.Requests, res.Objects)
		}
		stored := res.Spread("client", func(n sim.NodeLoad) int64 { return n.StoredBytes })
		if stored.Nodes != 12 || stored.Mean == 0 || res.Tiers[coopcache.TierPeer].Requests == 0 {
			t.Errorf("%s: the clients store %+v, and the tiers are %v", scheme, stored, res.Tiers)
		}
	}
}

func TestP2PSurvivesFaultsAndRepeatsExactly(t *testing.T) {
	w := clientsWorkload(t)
	for _, scheme := range p2p.Schemes() {
		cfg := sim.Config{
			Scheme: sim.P2P{Scheme: scheme, Proxies: 2}, Policy: policy.LRU, MaxBytes: 20_000, Seed: 7, ChurnEvery: 100,
			Events: []sim.Event{
				{After: 200, Action: sim.Partition, Count: 3}, {After: 400, Action: sim.Heal},
				{After: 500, Action: sim.Leave, Count: 2}, {After: 600, Action: sim.Join, Count: 5},
			},
		}
		first := run(t, w, cfg)
		if diff := cmp.Diff(first, run(t, w, cfg)); diff != "" || first.Network.Lost == 0 || first.HitRate() < 0.4 {
			t.Errorf("%s: hit rate %.3f, %d messages lost, and a second run differs by %q", scheme, first.HitRate(), first.Network.Lost, diff)
		}
	}
}

func TestP2PRefusesBadSettings(t *testing.T) {
	w := clientsWorkload(t)
	for _, s := range []sim.P2P{{Scheme: "squirrel"}, {Clients: -1}, {Proxies: 65}, {MaxPopular: -1}, {Scheme: p2p.Index, ProxyBytes: -1}} {
		if _, err := sim.Run(t.Context(), w, sim.Config{Scheme: s}); !errors.Is(err, coopcache.ErrConfig) {
			t.Errorf("%+v gave %v", s, err)
		}
	}
}
