package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/p2p"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/policy"
)

// An experiment is a generated workload on clients with LRU caches.
type experiment struct {
	model      trace.Model
	cacheBytes int64
	ranks      int // that count as popular
}

// paper is table 1 of Fongta and Somchit.
var paper = experiment{
	model:      trace.Model{Clients: 100, Objects: 100_000, Requests: 350_000, Size: 100_000, Exponent: 0.7},
	cacheBytes: 50_000_000,
	ranks:      2200,
}

// small is the paper's experiment with a quarter of the clients and a tenth of the objects, over the same hour.
var small = experiment{
	model:      trace.Model{Clients: 25, Objects: 10_000, Requests: 20_000, Size: 100_000, Exponent: 0.7, Rate: 6},
	cacheBytes: 15_000_000,
	ranks:      220,
}

// A tally is what became of the requests for some ranks, in some runs.
type tally struct {
	Requests, Hits int64
	AtHome         int64   // calls for the object that reached its home, in any role
	Busiest        int64   // the sum of the calls at each object's busiest node
	Variation      float64 // the sum of the coefficients of variation of delegates' loads
	Varied         int64   // the objects in that sum
}

func (t *tally) add(u tally) {
	*t = tally{t.Requests + u.Requests, t.Hits + u.Hits, t.AtHome + u.AtHome, t.Busiest + u.Busiest, t.Variation + u.Variation, t.Varied + u.Varied}
}

func (t tally) hitRatio() float64      { return percent(t.Hits, t.Requests) }
func (t tally) meanVariation() float64 { return t.Variation / float64(t.Varied) }

// fall returns by how many percent t has fewer requests at homes than base.
func (t tally) fall(base tally) float64 { return percent(base.AtHome-t.AtHome, base.AtHome) }

// A measurement is one run.
type measurement struct {
	sim.Result
	ByRank []tally
}

// sum adds up the ranks from first to last, which count from 1.
func sum(runs []measurement, first, last int) (t tally) {
	for _, m := range runs {
		for _, u := range m.ByRank[first-1 : last] {
			t.add(u)
		}
	}
	return t
}

// A watch follows one popular object through a run.
type watch struct {
	tally
	home  string
	loads map[string]int64 // the requests sent to each client that has been its delegate
}

func (w *watch) observe(r sim.P2PRequest) {
	if w.Requests++; r.Tier != coopcache.TierOrigin {
		w.Hits++
	}
	for _, call := range r.Calls {
		if call.Keeper {
			w.home = call.Addr
			w.loads[r.Client] += 0 // whoever asks the home becomes a delegate
		} else {
			w.loads[call.Addr]++
		}
		if call.Addr == w.home {
			w.AtHome++
		}
	}
}

func (w *watch) finish() tally {
	var total, squares float64
	w.Busiest = w.AtHome
	for _, load := range w.loads {
		total, squares, w.Busiest = total+float64(load), squares+float64(load*load), max(w.Busiest, load)
	}
	if total > 0 {
		w.Variation, w.Varied = math.Sqrt(max(float64(len(w.loads))*squares-total*total, 0))/total, 1
	}
	return w.tally
}

func (e experiment) run(ctx context.Context, scheme sim.P2P, seed uint64) (m measurement, err error) {
	e.model.Seed = seed
	source, workload, err := generate(ctx, e.model)
	if err != nil {
		return m, err
	}
	defer workload.Close()
	watches := make(map[string]*watch, e.ranks)
	for rank := range e.ranks {
		watches[source.Key(rank+1)] = &watch{loads: map[string]int64{}}
	}
	scheme.OnRequest = func(r sim.P2PRequest) {
		if w := watches[r.Key]; w != nil {
			w.observe(r)
		}
	}
	m.Result, err = sim.Run(ctx, workload, sim.Config{Scheme: scheme, Policy: policy.LRU, MaxBytes: e.cacheBytes, Seed: seed})
	for rank := range e.ranks {
		m.ByRank = append(m.ByRank, watches[source.Key(rank+1)].finish())
	}
	return m, err
}

// compare returns each scheme's runs, by seed.
func (e experiment) compare(ctx context.Context, o options, schemes ...sim.P2P) ([][]measurement, error) {
	runs, err := inParallel(ctx, o.seeds*len(schemes), func(ctx context.Context, i int) (measurement, error) {
		scheme, seed := schemes[i/o.seeds], uint64(1+i%o.seeds)
		name := fmt.Sprintf("%s-%d-seed-%d.json", scheme.Scheme, scheme.MaxPopular, seed)
		return resume(o.resume, name, func() (measurement, error) { return e.run(ctx, scheme, seed) })
	})
	return slices.Collect(slices.Chunk(runs, o.seeds)), err
}

// resume returns the measurement that a file in folder holds, or else makes it and writes the file.
func resume(folder, name string, run func() (measurement, error)) (m measurement, err error) {
	if folder == "" {
		return run()
	}
	path := filepath.Join(folder, name)
	if text, err := os.ReadFile(path); err == nil && json.Unmarshal(text, &m) == nil {
		return m, nil
	}
	if m, err = run(); err != nil {
		return m, err
	}
	text, err := json.Marshal(m)
	return m, errors.Join(err, os.MkdirAll(folder, 0o755), os.WriteFile(path, text, 0o644))
}

// mean returns the mean of a measure over runs.
func mean(runs []measurement, measure func(sim.Result) float64) (total float64) {
	for _, m := range runs {
		total += measure(m.Result)
	}
	return total / float64(len(runs))
}

func counter(name string) func(sim.Result) float64 {
	return func(r sim.Result) float64 { return float64(r.Counters[name]) }
}

func messages(r sim.Result) float64     { return float64(r.Network.Messages) }
func networkBytes(r sim.Result) float64 { return float64(r.Network.Bytes) }
func millis(r sim.Result) float64       { return r.Latency.Mean.Seconds() * 1000 }

func studyPaper(ctx context.Context, o options, out io.Writer) error {
	runs, err := paper.compare(ctx, o, sim.P2P{Scheme: p2p.Directory}, sim.P2P{Scheme: p2p.Hybrid}, sim.P2P{Scheme: p2p.Popular, MaxPopular: paper.ranks})
	if err != nil {
		return err
	}
	directory, hybrid, popular := runs[0], runs[1], runs[2]
	fmt.Fprintln(out, "ranks\tat home: hybrid\tpopular\tfall %\tleast\tmost\thit %: hybrid\tpopular\tvariation: directory\tpopular\tbusiest node: directory\tpopular\t")
	for _, band := range [][2]int{{1, 100}, {1, 2200}, {1, 10}, {11, 100}, {101, 500}, {501, 1000}, {1001, 2000}, {2001, 2200}} {
		d, h, p := sum(directory, band[0], band[1]), sum(hybrid, band[0], band[1]), sum(popular, band[0], band[1])
		var falls []float64
		for i := range o.seeds {
			falls = append(falls, sum(popular[i:i+1], band[0], band[1]).fall(sum(hybrid[i:i+1], band[0], band[1])))
		}
		fmt.Fprintf(out, "%d-%d\t%d\t%d\t%.1f\t%.1f\t%.1f\t%.2f\t%.2f\t%.2f\t%.2f\t%d\t%d\t\n", band[0], band[1],
			h.AtHome/int64(o.seeds), p.AtHome/int64(o.seeds), p.fall(h), slices.Min(falls), slices.Max(falls),
			h.hitRatio(), p.hitRatio(), d.meanVariation(), p.meanVariation(), d.Busiest/int64(o.seeds), p.Busiest/int64(o.seeds))
	}
	fmt.Fprintln(out, "\nall objects\thit %\tasks\tnotices\tstale hints\tmessages\tGB\tmean ms\t")
	for i, name := range []p2p.Scheme{p2p.Directory, p2p.Hybrid, p2p.Popular} {
		r := runs[i]
		fmt.Fprintf(out, "%s\t%.2f\t%.0f\t%.0f\t%.0f\t%.0f\t%.2f\t%.2f\t\n", name, 100*mean(r, sim.Result.HitRate), mean(r, counter("asks")),
			mean(r, counter("notices")), mean(r, counter("stale_hints")), mean(r, messages), mean(r, networkBytes)/1e9, mean(r, millis))
	}
	if o.plots == "" {
		return nil
	}
	return drawPaper(o.plots, directory, hybrid, popular)
}
