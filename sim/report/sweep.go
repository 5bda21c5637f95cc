package report

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/coopcache/coopcache/sim"
)

// A Report is the outcome of a sweep. Its workload must stay open for Advise and
// WriteHTML, which make runs of their own. It is not safe for concurrent use.
type Report struct {
	// Runs are in order of topology, then policy, then size, as the Config lists them.
	Runs []Run

	cfg      Config
	workload *sim.Workload
	series   []*series
	answer   *answer // nil until Advise
}

// A Run is one replay.
type Run struct {
	Topology string `json:"topology"`
	Policy   string `json:"policy"`
	sim.Result

	series *series
}

// Sweep replays the workload once for each topology, policy and size.
func Sweep(ctx context.Context, workload *sim.Workload, cfg Config) (*Report, error) {
	cfg, err := cfg.withDefaults(workload.Summary())
	if err != nil {
		return nil, err
	}
	r := &Report{cfg: cfg, workload: workload}
	if r.series, err = cfg.series(); err != nil {
		return nil, err
	}
	for _, s := range r.series {
		for _, size := range cfg.Sizes {
			r.Runs = append(r.Runs, s.at(size))
		}
	}
	if err := r.replayAll(ctx, r.Runs); err != nil {
		return nil, err
	}
	return r, nil
}

// at returns a run that has yet to be replayed.
func (s *series) at(size int64) Run {
	return Run{Topology: s.topology, Policy: s.policy, Result: sim.Result{MaxBytes: size}, series: s}
}

func (r *Report) replay(ctx context.Context, s *series, size int64) (sim.Result, error) {
	cfg := s.config
	cfg.MaxBytes, cfg.OnProgress = size, r.cfg.OnProgress
	return sim.Run(ctx, r.workload, cfg)
}

// replayAll fills in each run's result. Runs share nothing that changes, so their order does not matter.
func (r *Report) replayAll(ctx context.Context, runs []Run) error {
	return r.each(ctx, len(runs), func(ctx context.Context, i int) (err error) {
		runs[i].Result, err = r.replay(ctx, runs[i].series, runs[i].MaxBytes)
		return err
	})
}

// each calls do for 0 to n-1, Parallel at a time, and starts no more once one has failed.
func (r *Report) each(ctx context.Context, n int, do func(ctx context.Context, i int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(r.cfg.Parallel)
	for i := range n {
		group.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return do(ctx, i)
		})
	}
	return group.Wait()
}
