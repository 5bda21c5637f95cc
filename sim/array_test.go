package sim_test

import (
	"errors"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/tulip"
	"github.com/coopcache/coopcache/rendezvous"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
)

func duplicatedHashing(members []coopcache.Member) (coopcache.Placer, error) {
	return rendezvous.New(members)
}

// passes has many clients ask for the same 100 objects in order, with a gap between requests.
func passes(tb testing.TB, count int, gap time.Duration) *sim.Workload {
	tb.Helper()
	var requests []trace.Request
	for i := range count * loopObjects {
		requests = append(requests, trace.Request{
			Time: time.Unix(0, 0).Add(time.Duration(i) * gap), Client: fmt.Sprint(i % 37), Size: 1000,
			Key: fmt.Sprintf("http://host/%d/%d", i%loopObjects/10, i%10),
		})
	}
	return load(tb, trace.Of(requests...))
}

func busiestShare(res sim.Result) float64 {
	return float64(res.Spread("member", func(n sim.NodeLoad) int64 { return n.Answered }).Max) / float64(res.Hits)
}

func TestSecondCopyKeepsTheHitRateThroughAFailure(t *testing.T) {
	w := passes(t, 3, time.Second)
	for name, tc := range map[string]struct {
		scheme      sim.Array
		least, most int64 // misses in the pass after the crash
	}{
		"no duplication":     {sim.Array{Copies: 1}, 15, 35},
		"Duplicated Hashing": {sim.Array{Placer: duplicatedHashing}, 0, 0},
		"Tulip":              {sim.Array{}, 0, 0},
	} {
		tc.scheme.Local = sim.LocalOff
		res := run(t, w, sim.Config{Scheme: tc.scheme, Events: []sim.Event{{After: 200, Action: sim.Crash, Nodes: []string{"member-2"}}}})
		if misses := 200 - res.Hits; misses < tc.least || misses > tc.most || res.Counters["restored"] != 0 {
			t.Errorf("%s: %d of 100 objects missed, and %d moved; want %d to %d, and none", name, misses, res.Counters["restored"], tc.least, tc.most)
		}
	}
}

func TestLocalCachingEvensOutASkewedLoad(t *testing.T) {
	if testing.Short() {
		t.Skip("replays 40,000 requests")
	}
	w := generated(t, trace.Model{Requests: 20_000, Objects: 1000, Exponent: 1.3, Clients: 10_000, Seed: 1})
	without := busiestShare(run(t, w, sim.Config{Scheme: sim.Array{Local: sim.LocalOff}, MaxBytes: 8 * mib}))
	with := busiestShare(run(t, w, sim.Config{Scheme: sim.Array{}, MaxBytes: 8 * mib}))
	if without < 0.43 || without > 0.48 || with > 0.28 {
		t.Errorf("the busiest member supplies %.3f of the hits, and %.3f with local caching; want about 0.45, and at most 0.28", without, with)
	}
}

func TestCallsAReadDoNotGrowWithTheArray(t *testing.T) {
	sizes := []int{4, 16, 64, 256}
	if testing.Short() {
		sizes = sizes[:2]
	}
	// With gaps longer than VouchTime, this also shows that no read pays for a round with the witnesses.
	w := passes(t, 3, 3*time.Second)
	for _, members := range sizes {
		res := run(t, w, sim.Config{Scheme: sim.Array{Members: members, Local: sim.LocalOff}})
		most := res.Hits + 3*(res.Requests-res.Hits)
		if res.Hits != 200 || res.Network.Hops > most || res.Latency.HitMean > 5*time.Millisecond || res.Latency.Max > 115*time.Millisecond {
			t.Errorf("%d members: %d hits, %d calls, latency %+v; want 200, with at most 1 call a hit and 3 a miss", members, res.Hits, res.Network.Hops, res.Latency)
		}
	}
}

func TestArrayKeepsItsObjectsAsMembersComeAndGo(t *testing.T) {
	w := passes(t, 4, time.Second)
	for name, tc := range map[string]struct {
		copies int
		events []sim.Event
	}{
		"join":  {1, []sim.Event{{After: 150, Action: sim.Join, Count: 2}}},
		"leave": {1, []sim.Event{{After: 150, Action: sim.Leave, Count: 1}, {After: 250, Action: sim.Leave, Count: 1}}},
		"restart": {2, []sim.Event{
			{After: 150, Action: sim.Crash, Nodes: []string{"member-1"}}, {After: 160, Action: sim.Join, Count: 1},
			{After: 200, Action: sim.Crash, Nodes: []string{"member-2"}},
		}},
	} {
		res := run(t, w, sim.Config{Scheme: sim.Array{Copies: tc.copies, Local: sim.LocalOff}, Events: tc.events})
		if res.Hits != 300 {
			t.Errorf("%s: %d hits, want all 300; counters %v", name, res.Hits, res.Counters)
		}
	}
}

func TestCutOffMemberMissesUntilThePartitionHeals(t *testing.T) {
	res := run(t, passes(t, 4, time.Second), sim.Config{Scheme: sim.Array{}, Events: []sim.Event{
		{After: 150, Action: sim.Partition, Nodes: []string{"member-1"}}, {After: 250, Action: sim.Heal},
	}})
	missed := res.Requests - res.Hits - 100
	if missed == 0 || missed != res.Counters["ownerless"] || missed > 50 {
		t.Errorf("%d more misses, counters %v; want those of one member's clients", missed, res.Counters)
	}
	for i, span := range res.Timeline[65:] {
		if span.HitRate() != 1 {
			t.Errorf("span %d, after the partition, has a hit rate of %v", 65+i, span.HitRate())
		}
	}
}

func TestArrayOutlivesAllItsMembers(t *testing.T) {
	res := run(t, passes(t, 4, time.Second), sim.Config{Scheme: sim.Array{}, Events: []sim.Event{
		{After: 10, Action: sim.Leave, Share: 1}, {After: 100, Action: sim.Join, Count: 3},
	}})
	if res.Hits != 200 {
		t.Errorf("%d hits, want the last two passes", res.Hits)
	}
}

func TestAnyPlacerHashesByDirectoryOrHost(t *testing.T) {
	w := passes(t, 2, time.Second)
	for by, together := range map[tulip.HashBy]int64{tulip.ByDirectory: 10, tulip.ByHost: 100} {
		res := run(t, w, sim.Config{Scheme: sim.Array{Placer: duplicatedHashing, HashBy: by, Copies: 1, Local: sim.LocalOff}})
		for _, n := range res.Nodes {
			if n.Answered%together != 0 || n.StoredBytes != 1000*n.Answered {
				t.Errorf("%s answered for %d objects and stores %d bytes; want whole groups of %d", n.Name, n.Answered, n.StoredBytes, together)
			}
		}
	}
}

func TestFetchedClustersTurnPeerHitsIntoLocalOnes(t *testing.T) {
	w := generated(t, trace.Model{Requests: 3000, Objects: 100, Embedded: 4, Size: 2000})
	array := func(local sim.LocalCache) sim.Result {
		return run(t, w, sim.Config{MaxBytes: mib, Scheme: sim.Array{Local: local, HashBy: tulip.ByDirectory, Disk: sim.Disk{MaxBytes: 64 * mib}}})
	}
	objects, clusters := array(sim.LocalObjects), array(sim.LocalOn)
	if objects.Counters["prefetched"] != 0 || clusters.Hits != objects.Hits || 2*clusters.Tiers["peer"].Requests > objects.Tiers["peer"].Requests {
		t.Errorf("tiers %v with clusters and %v without; want as many hits, and under half the peer hits", clusters.Tiers, objects.Tiers)
	}
	served := clusters.Spread("member", func(n sim.NodeLoad) int64 { return n.Served.Bytes })
	if least := 2000 * clusters.Counters["prefetched"]; int64(4*served.Mean) < least {
		t.Errorf("members served %v bytes, want at least the %d that were prefetched", 4*served.Mean, least)
	}
}

func TestSeedDecidesEverythingInAnArray(t *testing.T) {
	if testing.Short() {
		t.Skip("replays an array with disks three times")
	}
	w := generated(t, trace.Model{Requests: 1000, Objects: 100, Embedded: 3, Size: 3000, SizeSpread: 1, Rate: 50})
	cfg := sim.Config{MaxBytes: 100_000, ChurnEvery: 170, Scheme: sim.Array{Members: 9, Disk: sim.Disk{MaxBytes: 256 << 10}}, Events: []sim.Event{
		{After: 200, Action: sim.Partition, Count: 2}, {After: 400, Action: sim.Heal},
		{After: 600, Action: sim.Join, Count: 3}, {After: 800, Action: sim.Leave, Count: 2},
	}}
	first := run(t, w, cfg)
	if diff := cmp.Diff(first, run(t, w, cfg)); diff != "" {
		t.Errorf("two runs with one seed differ:\n%s", diff)
	}
	if cfg.Seed++; cmp.Equal(first, run(t, w, cfg)) {
		t.Error("two seeds give one result")
	}
}

func TestArrayRefusesWhatItCannotBuild(t *testing.T) {
	w := letters(t, "a")
	for _, scheme := range []sim.Array{
		{Members: -1}, {Members: sim.MaxMembers + 1}, {Copies: 5}, {HashBy: 9}, {Local: "maybe"},
		{LocalShare: 1}, {LocalShare: math.NaN()}, {LocalAge: -1}, {Disk: sim.Disk{MaxBytes: 1}},
	} {
		if _, err := sim.Run(t.Context(), w, sim.Config{Scheme: scheme}); !errors.Is(err, coopcache.ErrConfig) {
			t.Errorf("%+v: got %v, want ErrConfig", scheme, err)
		}
	}
}
