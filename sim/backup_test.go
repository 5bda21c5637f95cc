package sim_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/policy"
)

const loopObjects = 100

// loops asks for the same objects in order, one a second, so that an LRU proxy for ten of them never hits.
func loops(tb testing.TB, passes int, size int64) *sim.Workload {
	tb.Helper()
	var requests []trace.Request
	for i := range passes * loopObjects {
		requests = append(requests, trace.Request{Time: time.Unix(int64(i), 0), Key: fmt.Sprint(i % loopObjects), Size: size})
	}
	return load(tb, trace.Of(requests...))
}

func backup(scheme sim.Backup, events ...sim.Event) sim.Config {
	return sim.Config{Scheme: scheme, Policy: policy.LRU, MaxBytes: 10 * 1000, Events: events}
}

func TestBackupBitSendsEachObjectOnce(t *testing.T) {
	const size = 2 * coopcache.MaxValueSize // only a stub could be
	res := run(t, loops(t, 3, size), sim.Config{Scheme: sim.Backup{Stations: 5, StationBytes: 1 << 40}, Policy: policy.LRU, MaxBytes: 10 * size})
	c := res.Counters
	if res.Tiers["backup"].Requests != 200 || c["evictions"] != 290 || c["stores"] != 100 || c["stores_saved"] != 190 {
		t.Errorf("tiers %v, counters %v; want 200 backup hits, and 290 evictions of which 100 are stored", res.Tiers, c)
	}
	served := res.Spread("station", func(n sim.NodeLoad) int64 { return n.Served.Bytes })
	stored := res.Spread("station", func(n sim.NodeLoad) int64 { return n.StoredBytes })
	if served.Nodes != 5 || served.Mean*5 != 200*size || stored.Mean*5 != 300*size {
		t.Errorf("stations served %+v and store %+v; want 200 objects, and 3 copies of 100", served, stored)
	}
	if objects := res.Network.Bytes / size; objects != 200+300 || res.Network.Remote != 200 || res.Network.Lost != 0 {
		t.Errorf("network %+v carried %d objects; want 500, for 200 remote requests", res.Network, objects)
	}
	if want := time.Duration(res.Network.Hops) * 5 * time.Millisecond / 200; res.Latency.HitMean != want {
		t.Errorf("a hit takes %v, want 5ms a hop: %v", res.Latency.HitMean, want)
	}
}

func TestCopiesOutliveStationsThatGo(t *testing.T) {
	w := loops(t, 3, 1000)
	for _, action := range []sim.Action{sim.Crash, sim.Leave, sim.Partition} {
		event := sim.Event{After: 2 * loopObjects, Action: action, Count: 2}
		one, three := run(t, w, backup(sim.Backup{Stations: 8, Copies: 1}, event)), run(t, w, backup(sim.Backup{Stations: 8}, event))
		if one.Hits >= 200 || three.Hits != 200 {
			t.Errorf("%s of 2 stations: %d hits with 1 copy and %d with 3; want under 200, and 200", action, one.Hits, three.Hits)
		}
	}
}

func TestClusterRecoversFromLosingEveryStation(t *testing.T) {
	w := loops(t, 6, 1000)
	for _, events := range [][]sim.Event{
		{{After: 100, Action: sim.Partition, Nodes: []string{"proxy-1"}}, {After: 200, Action: sim.Heal}},
		{{After: 100, Action: sim.Crash, Share: 1}, {After: 200, Action: sim.Join, Count: 6}},
	} {
		res := run(t, w, backup(sim.Backup{Stations: 4}, events...))
		during, end := res.Timeline[25], res.Timeline[99]
		if during.HitRate() != 0 || end.HitRate() != 1 {
			t.Errorf("%s: hit rate %v during it and %v at the end; want 0 and 1", events[0].Action, during.HitRate(), end.HitRate())
		}
	}
}

func TestJoinBringsBackTheLongestDownAndThenGrows(t *testing.T) {
	res := run(t, loops(t, 1, 1000), backup(sim.Backup{Stations: 3},
		sim.Event{After: 1, Action: sim.Crash, Nodes: []string{"station-2"}},
		sim.Event{After: 2, Action: sim.Join, Count: 2},
		sim.Event{After: 3, Action: sim.Leave, Nodes: []string{"station-3", "station-1"}},
		sim.Event{After: 4, Action: sim.Join, Count: 1}))
	got := map[string]bool{}
	for _, n := range res.Nodes {
		got[n.Name] = n.Up
	}
	want := map[string]bool{"proxy-1": true, "station-1": false, "station-2": true, "station-3": true, "station-4": true}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("nodes up (-want +got):\n%s", diff)
	}
}

func TestSeedDecidesEverything(t *testing.T) {
	w := generated(t, trace.Model{Requests: 1500, Objects: 300, Size: 1000, SizeSpread: 1, Rate: 5})
	cfg := backup(sim.Backup{Stations: 20, StationBytes: 50_000},
		sim.Event{After: 500, Action: sim.Partition, Share: 0.3}, sim.Event{After: 900, Action: sim.Heal})
	cfg.ChurnEvery, cfg.Policy = 100, sim.Belady
	first := run(t, w, cfg)
	if diff := cmp.Diff(first, run(t, w, cfg)); diff != "" {
		t.Errorf("two runs with one seed differ:\n%s", diff)
	}
	if cfg.Seed++; cmp.Equal(first, run(t, w, cfg)) {
		t.Error("two seeds give one result")
	}
}

func TestIdleTimeCostsNoMoreThanRequestsPayFor(t *testing.T) {
	messages := func(rate float64) int64 {
		return run(t, generated(t, trace.Model{Requests: 640, Rate: rate}), sim.Config{Scheme: sim.Backup{Stations: 10}}).Network.Messages
	}
	// Nothing is evicted, so every message is periodic.
	if instant, days, years := messages(1e6), messages(1e-3), messages(1e-6); instant != 0 || days == 0 || years > 2*days {
		t.Errorf("%d messages in under a second, %d in days and %d in years; want none, some, and about as many", instant, days, years)
	}
}

func TestAStationTakesUnderATenThousandthOfTwoGiB(t *testing.T) {
	if testing.Short() {
		t.Skip("builds a thousand stations")
	}
	w, before := loops(t, 2, 1000), liveHeap()
	var grown int64
	cfg := backup(sim.Backup{Stations: 1000})
	cfg.OnProgress = func(int64) { grown = liveHeap() - before }
	// Half is left for the collector's headroom.
	if res := run(t, w, cfg); res.Hits != loopObjects || grown <= 0 || grown/1000 > (1<<30)/10_000 {
		t.Errorf("%d hits, and %d bytes a station", res.Hits, grown/1000)
	}
}

func TestBackupRefusesWhatItCannotBuild(t *testing.T) {
	w := letters(t, "a")
	for _, scheme := range []sim.Backup{{Stations: -1}, {Stations: sim.MaxNodes}, {StationBytes: -1}, {Copies: 9}, {StationPolicy: sim.Belady}} {
		if _, err := sim.Run(t.Context(), w, sim.Config{Scheme: scheme}); !errors.Is(err, coopcache.ErrConfig) {
			t.Errorf("%+v: got %v, want ErrConfig", scheme, err)
		}
	}
}

// BenchmarkRun shows how time grows with requests: compare the ns/request of a scheme's two lengths.
func BenchmarkRun(b *testing.B) {
	for _, scheme := range []sim.Scheme{sim.Single{}, sim.Backup{}} {
		for _, requests := range []int64{50_000, 500_000} {
			b.Run(fmt.Sprint(scheme.Name(), "/", requests), func(b *testing.B) {
				for b.Loop() {
					run(b, generated(b, trace.Model{Requests: requests}), sim.Config{Scheme: scheme, MaxBytes: 16 * mib})
				}
				b.ReportMetric(float64(b.Elapsed())/float64(b.N)/float64(requests), "ns/request")
			})
		}
	}
}
