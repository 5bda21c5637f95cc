package sim_test

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/zeebo/xxh3"
	"pgregory.net/rapid"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/policy"
)

func TestTopAgreesWithAPlainCount(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		var requests []trace.Request
		var want []sim.Object
		for _, n := range rapid.SliceOfN(rapid.IntRange(0, 80), 1, 400).Draw(rt, "objects") {
			key := strings.Repeat(strconv.Itoa(n), n)
			requests = append(requests, trace.Request{Key: key, Size: int64(n + 1)})
			if i := slices.IndexFunc(want, func(o sim.Object) bool { return o.Key == key }); i >= 0 {
				want[i].Requests++
			} else {
				want = append(want, sim.Object{Key: key, Size: int64(n + 1), Requests: 1})
			}
		}
		slices.SortStableFunc(want, func(a, b sim.Object) int { return cmp.Compare(b.Requests, a.Requests) })
		n := rapid.IntRange(0, 90).Draw(rt, "n")
		if got, err := load(t, trace.Of(requests...)).Top(n); err != nil || !slices.Equal(got, want[:min(n, len(want))]) {
			rt.Errorf("got %v, %v; want the first %d of %v", got, err, n, want)
		}
	})
}

func TestLoadStopsAtItsBoundOnMemory(t *testing.T) {
	g, err := trace.Generate(trace.Model{Requests: 1e9, ShiftEvery: 1}) // every object is new
	if err != nil {
		t.Fatal(err)
	}
	_, err = sim.LoadWith(t.Context(), g, sim.LoadConfig{MaxMemoryBytes: mib})
	if !errors.Is(err, sim.ErrMemory) || !errors.Is(err, coopcache.ErrTooLarge) || !strings.Contains(err.Error(), "over 1 MiB") {
		t.Errorf("got %v, want ErrMemory with the bound", err)
	}
	for _, cfg := range []sim.LoadConfig{{Sample: 2}, {Sample: math.NaN()}, {MaxMemoryBytes: -1}} {
		if _, err := sim.LoadWith(t.Context(), g, cfg); !errors.Is(err, coopcache.ErrConfig) {
			t.Errorf("%+v: got %v, want ErrConfig", cfg, err)
		}
	}
}

func TestSampleOfKeysGivesTheWholeTracesHitRate(t *testing.T) {
	model := trace.Model{Requests: 40_000, Objects: 8000, Exponent: 0.3}
	g, err := trace.Generate(model)
	if err != nil {
		t.Fatal(err)
	}
	var kept []trace.Request
	for req, err := range trace.All(g) {
		if err != nil {
			t.Fatal(err)
		}
		if xxh3.HashString(req.Key)%4 == 0 {
			kept = append(kept, req)
		}
	}
	sample, err := sim.LoadWith(t.Context(), trace.Of(kept...), sim.LoadConfig{Sample: 0.25})
	if err != nil {
		t.Fatal(err)
	}
	defer sample.Close()
	whole := generated(t, model)
	for _, scheme := range []sim.Scheme{sim.Single{}, sim.Backup{Stations: 4, StationBytes: 4 * mib, Copies: 1}} {
		cfg := sim.Config{Scheme: scheme, Policy: policy.LRU, MaxBytes: 8 * mib}
		got, want := run(t, sample, cfg), run(t, whole, cfg)
		if math.Abs(got.HitRate()-want.HitRate()) > 0.02 || got.MaxBytes != want.MaxBytes || got.TotalBytes != want.TotalBytes {
			t.Errorf("%s: the sample hits %.3f at %d bytes, and the whole %.3f", got.Scheme, got.HitRate(), got.MaxBytes, want.HitRate())
		}
	}
}

func TestTotalBytesCountsEveryNode(t *testing.T) {
	w := passes(t, 1, 0)
	for want, scheme := range map[int64]sim.Scheme{
		3 * mib:  sim.Single{Disk: sim.Disk{MaxBytes: 2 * mib}},
		4 * mib:  sim.Array{},
		31 * mib: sim.Backup{Stations: 3},
		37 * mib: sim.P2P{},
		18 * mib: sim.P2P{Scheme: "index", Clients: 2},
	} {
		if res := run(t, w, sim.Config{Scheme: scheme, MaxBytes: mib}); res.TotalBytes != want {
			t.Errorf("%+v has %d bytes in all, want %d", scheme, res.TotalBytes, want)
		}
	}
}

func TestCancelledBeladyLeavesTheWorkloadUsable(t *testing.T) {
	w, cfg := letters(t, "abcab"), sim.Config{Policy: sim.Belady, MaxBytes: 200}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := sim.Run(ctx, w, cfg); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}
	if res := run(t, w, cfg); res.Hits != 1 {
		t.Errorf("%d hits afterwards, want 1", res.Hits)
	}
}
