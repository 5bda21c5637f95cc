package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/p2p"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/policy"
)

// flash has one new object take half the requests of 1,000 clients, for a hundred seconds.
var flash = experiment{
	model: trace.Model{
		Clients: 1000, Objects: 100_000, Requests: 15_000, Size: 100_000, Exponent: 0.7,
		Crowds: []trace.Crowd{{Start: 5000, Length: 10_000, Share: 0.5}},
	},
	cacheBytes: 50_000_000,
}

// A crowd is who sent the object of a flash crowd. All its copies are of one size.
type crowd struct{ copies, most, loads int64 }

func (e experiment) runCrowd(ctx context.Context, scheme sim.P2P, seed uint64) (c crowd, err error) {
	e.model.Seed = seed
	source, workload, err := generate(ctx, e.model)
	if err != nil {
		return c, err
	}
	defer workload.Close()
	sent, key := map[string]int64{}, source.CrowdKey(0)
	scheme.OnRequest = func(r sim.P2PRequest) {
		if r.Key == key && r.Tier == coopcache.TierOrigin {
			c.loads++
		}
		for _, call := range r.Calls {
			if call.Hit && r.Key == key {
				sent[call.Addr]++
				c.copies, c.most = c.copies+1, max(c.most, sent[call.Addr])
			}
		}
	}
	_, err = sim.Run(ctx, workload, sim.Config{Scheme: scheme, Policy: policy.LRU, MaxBytes: e.cacheBytes, Seed: seed})
	return c, err
}

// runShift cuts a run into spans, and returns for each the percentage of the
// objects that clients got from one another without asking a home.
func (e experiment) runShift(ctx context.Context, scheme sim.P2P, spans int64) ([]float64, error) {
	e.model.Seed = 1
	_, workload, err := generate(ctx, e.model)
	if err != nil {
		return nil, err
	}
	defer workload.Close()
	var shares []float64
	var done, shared, hinted int64
	scheme.OnRequest = func(r sim.P2PRequest) {
		if r.Tier == coopcache.TierPeer {
			if shared++; len(r.Calls) == 1 && !r.Calls[0].Keeper {
				hinted++
			}
		}
		if done++; done%(e.model.Requests/spans) == 0 {
			shares, shared, hinted = append(shares, percent(hinted, shared)), 0, 0
		}
	}
	_, err = sim.Run(ctx, workload, sim.Config{Scheme: scheme, Policy: policy.LRU, MaxBytes: e.cacheBytes, Seed: 1})
	return shares, err
}

// compareAgeing has the popular set change wholly, half-way through nearly three
// hours. It returns what runShift does: with ageing, and without.
func compareAgeing(ctx context.Context, spans int64) ([][]float64, error) {
	e := small
	e.model.ShiftEvery, e.model.Rate = e.model.Requests/2, 2
	halfLives := []time.Duration{0, math.MaxInt64}
	return inParallel(ctx, len(halfLives), func(ctx context.Context, i int) ([]float64, error) {
		return e.runShift(ctx, sim.P2P{MaxPopular: e.ranks, HalfLife: halfLives[i]}, spans)
	})
}

func studyCrowd(ctx context.Context, o options, out io.Writer) error {
	schemes := p2p.Schemes()
	crowds, err := inParallel(ctx, o.seeds*len(schemes), func(ctx context.Context, i int) (crowd, error) {
		return flash.runCrowd(ctx, sim.P2P{Scheme: schemes[i/o.seeds]}, uint64(1+i%o.seeds))
	})
	if err != nil {
		return err
	}
	fmt.Fprintln(out, "scheme\tseed\tloads\tcopies sent\tby the busiest node\t%\t")
	for i, c := range crowds {
		fmt.Fprintf(out, "%s\t%d\t%d\t%d\t%d\t%.1f\t\n", schemes[i/o.seeds], 1+i%o.seeds, c.loads, c.copies, c.most, percent(c.most, c.copies))
	}

	const spans = 10
	shifts, err := compareAgeing(ctx, spans)
	if err != nil {
		return err
	}
	fmt.Fprintln(out, "\ntenth of the run\tby hint %\twithout ageing\t")
	for i := range spans {
		fmt.Fprintf(out, "%d\t%.1f\t%.1f\t\n", i+1, shifts[0][i], shifts[1][i])
	}
	return nil
}
