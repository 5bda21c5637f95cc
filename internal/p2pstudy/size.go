package main

import (
	"context"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/coopcache/coopcache/cluster/p2p"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/store/policy"
)

// studySize sweeps the popular directory's size, on the paper's workload or on a trace. Size 0 is the hybrid scheme.
func studySize(ctx context.Context, o options, out io.Writer) error {
	schemes := []sim.P2P{{Scheme: p2p.Hybrid}}
	for text := range strings.SplitSeq(o.sizes, ",") {
		size, err := strconv.Atoi(text)
		if err != nil || size < 1 {
			return fmt.Errorf("-sizes has %q; want whole numbers above 0", text)
		}
		schemes = append(schemes, sim.P2P{Scheme: p2p.Popular, MaxPopular: size})
	}
	var runs [][]measurement
	var err error
	if o.trace == "" {
		runs, err = paper.compare(ctx, o, schemes...)
	} else {
		runs, err = compareOnTrace(ctx, o, schemes)
	}
	if err != nil {
		return err
	}
	fmt.Fprintln(out, "size\tasks\tfall %\thint hits\tstale hints\thit %\tmessages\tmean ms\t")
	base := mean(runs[0], counter("asks"))
	for i, r := range runs {
		asks := mean(r, counter("asks"))
		fmt.Fprintf(out, "%d\t%.0f\t%.1f\t%.0f\t%.0f\t%.2f\t%.0f\t%.2f\t\n", schemes[i].MaxPopular, asks, percent(base-asks, base),
			mean(r, counter("hint_hits")), mean(r, counter("stale_hints")), 100*mean(r, sim.Result.HitRate), mean(r, messages), mean(r, millis))
	}
	return nil
}

func compareOnTrace(ctx context.Context, o options, schemes []sim.P2P) ([][]measurement, error) {
	configs := make([]sim.Config, len(schemes))
	for i, s := range schemes {
		configs[i] = sim.Config{Scheme: s}
	}
	return replay(ctx, o, configs)
}

// traceClientBytes is each client's cache when a trace is replayed.
const traceClientBytes = 10 << 20

// replay returns each configuration's runs on the trace, by seed.
func replay(ctx context.Context, o options, configs []sim.Config) ([][]measurement, error) {
	workload, err := read(ctx, o.trace)
	if err != nil {
		return nil, err
	}
	defer workload.Close()
	runs, err := inParallel(ctx, o.seeds*len(configs), func(ctx context.Context, i int) (measurement, error) {
		cfg := configs[i/o.seeds]
		cfg.Policy, cfg.MaxBytes, cfg.Seed = policy.LRU, traceClientBytes, uint64(1+i%o.seeds)
		s := cfg.Scheme.(sim.P2P)
		name := fmt.Sprintf("%s-%s-%d-%d-%d-churn-%d-seed-%d.json", filepath.Base(o.trace), s.Scheme, s.MaxPopular, s.Neighbors, s.UploadRate, cfg.ChurnEvery, cfg.Seed)
		return resume(o.resume, name, func() (m measurement, err error) {
			m.Result, err = sim.Run(ctx, workload, cfg)
			return m, err
		})
	})
	return slices.Collect(slices.Chunk(runs, o.seeds)), err
}
