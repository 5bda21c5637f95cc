package report

import (
	"context"
	"errors"
	"image/color"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/dustin/go-humanize"
	"pgregory.net/rapid"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/policy"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func load(t *testing.T, src trace.Source) *sim.Workload {
	w := must(sim.Load(t.Context(), src))
	t.Cleanup(func() { w.Close() })
	return w
}

func generated(t *testing.T, requests int64) *sim.Workload {
	return load(t, must(trace.Generate(trace.Model{Requests: requests, Objects: 500, SizeSpread: 1.5})))
}

func pageOf(t *testing.T, r *Report) string {
	t.Helper()
	var page strings.Builder
	if err := r.WriteHTML(t.Context(), &page); err != nil {
		t.Fatal(err)
	}
	return page.String()
}

var lruOnly = []Policy{{"lru", policy.LRU}}

func TestAdvisedSizesGetThereAndTheNextSmallerDoNot(t *testing.T) {
	sizes := roundSizes(maxSize)
	rapid.Check(t, func(rt *rapid.T) {
		scale := rapid.Int64Range(1, 1000).Draw(rt, "scale")
		requests := []trace.Request{{Size: 1}, {Size: 1}}
		for _, n := range rapid.SliceOfN(rapid.Int64Range(1, 30), 1, 100).Draw(rt, "objects") {
			requests = append(requests, trace.Request{Key: strconv.FormatInt(n, 10), Size: n * n * scale})
		}
		w := load(t, trace.Of(requests...))
		advice := must(must(Sweep(t.Context(), w, Config{Policies: lruOnly})).Advise(t.Context()))
		if len(advice) != 6 {
			rt.Fatalf("%d pieces of advice, want 6", len(advice))
		}
		for _, a := range advice {
			plain := must(sim.Run(t.Context(), w, sim.Config{MaxBytes: a.Plain.MaxBytes}))
			served := must(sim.Run(t.Context(), w, sim.Config{Scheme: sim.Serve{}, MaxBytes: a.Serve.MaxBytes}))
			if !a.reachedBy(plain) || !a.reachedBy(served) || served.Hits != a.Serve.Hits {
				rt.Fatalf("%+v does not get there", a)
			}
			for scheme, size := range map[sim.Scheme]int64{sim.Single{}: plain.MaxBytes, sim.Serve{}: served.MaxBytes} {
				if i := slices.Index(sizes, size); i > 0 && a.reachedBy(must(sim.Run(t.Context(), w, sim.Config{Scheme: scheme, MaxBytes: sizes[i-1]}))) {
					rt.Fatalf("%s: %d bytes are advised for %d%%, and %d would do", scheme.Name(), size, a.Percent, sizes[i-1])
				}
			}
		}
	})
}

func TestAdviceOnALoopIsItsLength(t *testing.T) {
	var requests []trace.Request
	for i := range 1000 {
		requests = append(requests, trace.Request{Key: strconv.Itoa(i % 10), Size: 100 << 10})
	}
	r := must(Sweep(t.Context(), load(t, trace.Of(requests...)), Config{Policies: lruOnly}))
	for _, a := range must(r.Advise(t.Context())) {
		if a.Percent > 90 && (a.Plain.MaxBytes != 1<<20 || bytesText(a.Serve.MaxBytes) != "1.1MiB" || a.Serve.Hits != 990) {
			t.Errorf("got %+v; want 1 MiB for 1,000 KiB of bodies, and a little more for serve", a)
		}
	}
}

func TestRoundSizesRiseAndAreReadBackAsTheyArePrinted(t *testing.T) {
	sizes := roundSizes(maxSize)
	for i, size := range sizes {
		if back := must(humanize.ParseBytes(bytesText(size))); int64(back) != size || i > 0 && size <= sizes[i-1] {
			t.Errorf("%d is printed as %s, which is %d", size, bytesText(size), back)
		}
	}
}

func TestPageOpensWithTheAnswerAndStatesWhatItRestsOn(t *testing.T) {
	log := Log{Name: "a.log", Stats: trace.Stats{Format: "csv", Requests: 2000, Skipped: 500}, Warnings: []string{"no <status>"}}
	rest := pageOf(t, must(Sweep(t.Context(), generated(t, 2000), Config{Policies: lruOnly, Log: log})))
	for _, text := range []string{
		"<h1>Give coopcache serve -memory", "save the origin", "The default policy, s3fifo", "20.0% were skipped", "no &lt;status&gt;",
		"99% of the best hit rate", "90% of the best byte hit rate", "Hit rate by size", "Caches start empty", "Requests: 2,000", "Most requested",
	} {
		var found bool
		if _, rest, found = strings.Cut(rest, text); !found {
			t.Fatalf("%q is missing, or out of order", text)
		}
	}
}

func TestOwnPolicyCanBeTheBestButBeladyCannot(t *testing.T) {
	mine := Policy{"<mine>", policy.GDSF}
	r := must(Sweep(t.Context(), generated(t, 2000), Config{Policies: []Policy{{"oracle", sim.Belady}, mine}}))
	page := pageOf(t, r)
	if rivals := r.answer.rivals; len(rivals) != len(Policies())+1 || rivals[len(rivals)-1].Policy != mine.Name {
		t.Errorf("%d rivals, want the library's and mine", len(rivals))
	}
	if !strings.Contains(page, "</span> &lt;mine&gt;</li>") || strings.Contains(page, mine.Name) {
		t.Error("want the policy's name under the charts, as text")
	}
}

func TestCurvesGoOnUntilTheyReachTheBest(t *testing.T) {
	w := generated(t, 2000)
	r := must(Sweep(t.Context(), w, Config{Sizes: []int64{1000}, Topologies: []Topology{{Config: sim.Config{Overhead: 50_000}}}}))
	must(r.Advise(t.Context()))
	runs := r.curveRuns()
	if err := r.replayAll(t.Context(), runs); err != nil {
		t.Fatal(err)
	}
	for _, spec := range r.sizeCharts(runs) {
		for _, c := range spec.curves {
			if first, last := c.points[0].Y, c.points[len(c.points)-1].Y; first > spec.bound/10 || last != spec.bound {
				t.Errorf("%s of %s goes from %v to %v, want from near 0 to %v", spec.title, c.name, first, last, spec.bound)
			}
		}
	}
}

func TestTablesTellEachNodesSizeFromTheSizeInAll(t *testing.T) {
	array := Topology{Config: sim.Config{Scheme: sim.Array{Members: 3}}}
	r := must(Sweep(t.Context(), generated(t, 100), Config{Policies: lruOnly, Sizes: []int64{1 << 20}, Topologies: []Topology{{}, array}}))
	hits := runTables(r.Runs)[0]
	if got := slices.Concat(hits.Header[2:4], hits.Rows[1][:4]); !slices.Equal(got, []string{"size each", "size in all", "array", "lru", "1.0MiB", "3.0MiB"}) {
		t.Errorf("got %q", got)
	}
}

func TestNoTwoCurvesHaveOneColour(t *testing.T) {
	seen := map[color.RGBA]bool{}
	for i := range MaxRuns {
		seen[curveColor(i)] = true
	}
	if len(seen) != MaxRuns {
		t.Errorf("%d colours for %d curves", len(seen), MaxRuns)
	}
}

func TestLogsThatNoCacheHelpsGetAPageThatSaysSo(t *testing.T) {
	for says, requests := range map[string][]trace.Request{
		"no cache would hit": {{Key: "a", Size: 1}},
		"save the origin 0B": {{Key: "a", Size: trace.MaxObjectSize}, {Key: "empty"}, {Key: "empty"}},
	} {
		if page := pageOf(t, must(Sweep(t.Context(), load(t, trace.Of(requests...)), Config{Policies: lruOnly}))); !strings.Contains(page, says) {
			t.Errorf("the page does not say %q", says)
		}
	}
}

func TestEveryStageStopsWithItsContext(t *testing.T) {
	w := generated(t, 3000)
	for _, after := range []int64{1, 20_000, 200_000} { // requests: in the sweep, the advice and the curves
		ctx, cancel := context.WithCancel(t.Context())
		var done atomic.Int64
		r, err := Sweep(ctx, w, Config{Policies: Policies()[:4], Sizes: []int64{1}, Parallel: 2, OnProgress: func(n int64) {
			if done.Add(n) >= after {
				cancel()
			}
		}})
		if err == nil {
			err = r.WriteHTML(ctx, io.Discard)
		}
		if cancel(); !errors.Is(err, context.Canceled) || done.Load() > after+4096 {
			t.Errorf("cancelled after %d requests: got %v after %d", after, err, done.Load())
		}
	}
}

func TestBadConfigNamesItsCause(t *testing.T) {
	for says, cfg := range map[string]Config{
		"Parallel is -1": {Parallel: -1},
		"a size is 0":    {Sizes: []int64{0}},
		"no Name":        {Policies: []Policy{{New: policy.LRU}}},
		"limit is 10000": {Sizes: slices.Repeat([]int64{1}, MaxRuns)},
		"returned nil":   {Policies: []Policy{{"nil", func(int64) policy.Policy { return nil }}}},
	} {
		if _, err := Sweep(t.Context(), generated(t, 10), cfg); !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want ErrConfig that says %q", err, says)
		}
	}
}
