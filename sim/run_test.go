package sim_test

import (
	"context"
	"errors"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/policy"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func generated(tb testing.TB, m trace.Model) *sim.Workload {
	tb.Helper()
	g, err := trace.Generate(m)
	if err != nil {
		tb.Fatal(err)
	}
	return load(tb, g)
}

// letters is a request a minute for each letter's object, of 100 bytes.
func letters(tb testing.TB, keys string) *sim.Workload {
	tb.Helper()
	var requests []trace.Request
	for i, key := range keys {
		requests = append(requests, trace.Request{Time: time.Unix(int64(60*i), 0), Key: string(key), Size: 100})
	}
	return load(tb, trace.Of(requests...))
}

func TestSingleReportsEveryFigure(t *testing.T) {
	got := run(t, letters(t, "abacb"), sim.Config{Policy: policy.LRU, MaxBytes: 200, Latency: sim.Latency{OriginRate: 1000}})
	const miss = 200 * time.Millisecond
	want := sim.Result{
		Scheme: "single", MaxBytes: 200, TotalBytes: 200, Hits: 1, HitBytes: 100,
		Summary:  sim.Summary{Requests: 5, Objects: 3, Clients: 1, Bytes: 500, ObjectBytes: 300, Duration: 4 * time.Minute},
		Tiers:    map[coopcache.Tier]sim.Traffic{"memory": {1, 100}, "origin": {4, 400}},
		Latency:  sim.Latencies{Mean: miss * 4 / 5, P50: miss, P99: miss, Max: miss},
		Counters: map[string]int64{"evictions": 2},
		Timeline: []sim.Span{{1, 0}, {1, 0}, {1, 1}, {1, 0}, {1, 0}},
		Nodes:    []sim.NodeLoad{{Name: "proxy-1", Role: "proxy", Up: true, Requests: 5, StoredBytes: 200}},
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
	if got.InfiniteHitRate() != 0.4 || got.InfiniteByteHitRate() != 0.4 {
		t.Errorf("infinite rates are %v and %v, want 0.4", got.InfiniteHitRate(), got.InfiniteByteHitRate())
	}
}

func TestObjectsKeepTheirFirstSizeHoweverLarge(t *testing.T) {
	w := load(t, trace.Of(trace.Request{Key: "film", Size: trace.MaxObjectSize}, trace.Request{Key: "film", Size: 1}))
	for _, tc := range []struct{ maxBytes, overhead, hitBytes int64 }{
		{trace.MaxObjectSize, 0, trace.MaxObjectSize},
		{trace.MaxObjectSize - 1, 0, 0},
		{trace.MaxObjectSize, 1, 0},
	} {
		if res := run(t, w, sim.Config{Policy: policy.LRU, MaxBytes: tc.maxBytes, Overhead: tc.overhead}); res.HitBytes != tc.hitBytes {
			t.Errorf("%+v: %d bytes hit", tc, res.HitBytes)
		}
	}
}

func TestEveryPolicyUsesAllOfItsRoomAndPassesOverWhatCannotFit(t *testing.T) {
	var requests []trace.Request
	for i := range 300 {
		requests = append(requests, trace.Request{Key: strconv.Itoa(i % 100), Size: 10}, trace.Request{Key: "large", Size: 1001}, trace.Request{Key: "empty"})
	}
	w := load(t, trace.Of(requests...))
	for name, factory := range policies {
		if res := run(t, w, sim.Config{Policy: factory, MaxBytes: 1000}); res.Hits != 200+299 || res.Nodes[0].StoredBytes != 1000 {
			t.Errorf("%s: %d hits with %d bytes stored; want every repeat but those of the large object", name, res.Hits, res.Nodes[0].StoredBytes)
		}
	}
}

func TestClockNeverGoesBack(t *testing.T) {
	var requests []trace.Request
	for _, second := range []int64{10, 30, 20, 40} {
		requests = append(requests, trace.Request{Time: time.Unix(second, 0), Key: "k", Size: 1})
	}
	if s := load(t, trace.Of(requests...)).Summary(); s.Duration != 30*time.Second || s.OutOfOrder != 1 {
		t.Errorf("got %+v, want 30s with one request out of order", s)
	}
}

func TestNoPolicyBeatsBeladyOnEqualSizes(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		w := letters(t, rapid.StringMatching("[a-h]{1,60}").Draw(rt, "keys"))
		size := 100 * rapid.Int64Range(1, 6).Draw(rt, "objects")
		best := run(t, w, sim.Config{Policy: sim.Belady, MaxBytes: size})
		for name, factory := range policies {
			if res := run(t, w, sim.Config{Policy: factory, MaxBytes: size}); res.Hits > best.Hits {
				rt.Errorf("%s has %d hits, Belady %d", name, res.Hits, best.Hits)
			}
		}
	})
}

func TestRequestsGoToTheOriginWhileTheirNodeIsDown(t *testing.T) {
	proxy := []string{"proxy-1"}
	res := run(t, letters(t, "aaaaaa"), sim.Config{Events: []sim.Event{
		{After: 4, Action: sim.Join, Nodes: proxy},
		{At: 90 * time.Second, Action: sim.Crash, Nodes: proxy},
	}})
	want := []sim.Span{{1, 0}, {1, 1}, {1, 0}, {1, 0}, {1, 0}, {1, 1}}
	if diff := cmp.Diff(want, res.Timeline); diff != "" || res.Nodes[0].Requests != 4 {
		t.Errorf("the proxy took %d requests, want 4; timeline (-want +got):\n%s", res.Nodes[0].Requests, diff)
	}
}

func TestBadConfigNamesItsCause(t *testing.T) {
	w := letters(t, "abc")
	event := func(e sim.Event) sim.Config { return sim.Config{Events: []sim.Event{e}} }
	for says, cfg := range map[string]sim.Config{
		"MaxBytes is -1":           {MaxBytes: -1},
		"Latency.Peer":             {Latency: sim.Latency{Peer: -1}},
		"single has 0 to pick":     {ChurnEvery: 1},
		`action "explode"`:         event(sim.Event{Action: "explode"}),
		"after 3 requests":         event(sim.Event{After: 3, Action: sim.Heal}),
		"want 0 to 2m0s":           event(sim.Event{At: time.Hour, Action: sim.Heal}),
		"takes no nodes":           event(sim.Event{Action: sim.Heal, Count: 1}),
		"takes one of":             event(sim.Event{Action: sim.Crash}),
		"a share of 2":             event(sim.Event{Action: sim.Crash, Share: 2}),
		`no node is named "proxy"`: event(sim.Event{Action: sim.Crash, Nodes: []string{"proxy"}}),
		"named twice":              event(sim.Event{Action: sim.Crash, Nodes: []string{"proxy-1", "proxy-1"}}),
		"up already":               event(sim.Event{Action: sim.Join, Nodes: []string{"proxy-1"}}),
		"single cannot grow":       event(sim.Event{Action: sim.Join, Count: 1}),
	} {
		if _, err := sim.Run(t.Context(), w, cfg); !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want ErrConfig that says %q", err, says)
		}
	}
}

func TestLoadRefusesWhatCannotBeMeasured(t *testing.T) {
	for src, want := range map[trace.Source]error{
		trace.Of():                        trace.ErrEmpty,
		trace.Of(trace.Request{Key: "k"}): trace.ErrEmpty,
		trace.Of(trace.Request{Size: -1}): coopcache.ErrTooLarge,
	} {
		if _, err := sim.Load(t.Context(), src); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func TestRunStopsWithItsContextAndAfterClose(t *testing.T) {
	w := generated(t, trace.Model{Requests: 5000})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if _, err := sim.Run(ctx, w, sim.Config{OnProgress: func(int64) { cancel() }}); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}
	w.Close()
	if _, err := sim.Run(t.Context(), w, sim.Config{}); !errors.Is(err, coopcache.ErrClosed) {
		t.Errorf("closed: %v", err)
	}
	if _, err := w.Top(1); !errors.Is(err, coopcache.ErrClosed) {
		t.Errorf("Top, closed: %v", err)
	}
}

func liveHeap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestLongTraceStaysOffTheHeapAndLeavesNoFile(t *testing.T) {
	if testing.Short() {
		t.Skip("replays two million requests")
	}
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	const requests = 2_000_000
	before := liveHeap()
	w := generated(t, trace.Model{Requests: requests, Objects: 100})
	var done, grown int64
	res := run(t, w, sim.Config{OnProgress: func(n int64) {
		if done += n; done == requests {
			grown = liveHeap() - before
		}
	}})
	if res.Hits != requests-100 || done != requests || grown > 6*mib {
		t.Errorf("%d hits of %d requests, and the heap grew by %d; want all but 100, and at most the spool's buffer", res.Hits, done, grown)
	}
	err := w.Close()
	if left, _ := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("Close gave %v and left %v", err, left)
	}
}
