package main

import (
	"context"
	"errors"
	"flag"
	"io"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/sync/errgroup"
	"golang.org/x/term"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
)

const simSynopsis = `coopcache sim [-trace FILE...] [-scheme NAME,...] [-policy NAME,...] [-size SIZE,...] [-json] [-html FILE]

Replays a log, or with no -trace a generated workload, once for each scheme,
policy and size, and prints what each run hit.`

// A simRun is one replay, and its line of JSON.
type simRun struct {
	Policy string `json:"policy"`
	sim.Result
	Settings sim.Scheme `json:"settings"`
	Seed     uint64     `json:"seed"`

	HitRate             float64      `json:"hit_rate"`
	ByteHitRate         float64      `json:"byte_hit_rate"`
	InfiniteHitRate     float64      `json:"infinite_hit_rate"`
	InfiniteByteHitRate float64      `json:"infinite_byte_hit_rate"`
	Skipped             int64        `json:"skipped"`
	Skips               []trace.Skip `json:"skips,omitempty"`

	Fields   map[string]string `json:"fields,omitempty"`
	Warnings []string          `json:"warnings,omitempty"`

	label  string // the scheme and its settings
	config sim.Config
}

func runSim(ctx context.Context, args []string, std stdio) (err error) {
	flags := flag.NewFlagSet("sim", flag.ContinueOnError)
	opts := newSimOptions(flags)
	if err := parseFlags(flags, simSynopsis, repeatTraceFlag(args), std); err != nil {
		return err
	}
	if err := opts.resolve(flags); err != nil {
		return err
	}
	if err := opts.input.spare(opts.html); err != nil {
		return err
	}
	if err := checkReportPath(opts.html); err != nil {
		return err
	}
	defer func() {
		if errors.Is(err, coopcache.ErrConfig) {
			err = usageError{err}
		}
	}()
	in, err := opts.input.load(ctx, opts.base.Seed, std)
	if err != nil {
		return err
	}
	defer in.workload.Close()

	runs, err := opts.plan(in.workload.Summary())
	if err != nil {
		return err
	}
	if err := sweep(ctx, in, runs, opts.parallel, std.err); err != nil {
		return err
	}
	if opts.json {
		err = writeSimJSON(std.out, runs)
	} else {
		err = writeSimText(std.out, in, runs)
	}
	if err != nil || opts.html == "" {
		return err
	}
	return writeSimReport(opts.html, in, runs)
}

// sweep fills in each run's result. Runs share nothing that changes, so their order does not matter.
func sweep(ctx context.Context, in *simInput, runs []*simRun, parallel int, stderr io.Writer) error {
	bar := newSimBar(stderr, in.workload.Summary().Requests*int64(len(runs)), "replaying")
	defer bar.close()
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for _, r := range runs {
		group.Go(func() (err error) {
			r.config.OnProgress = bar.add
			if r.Result, err = sim.Run(ctx, in.workload, r.config); err != nil {
				return err
			}
			r.HitRate, r.ByteHitRate = r.Result.HitRate(), r.Result.ByteHitRate()
			r.InfiniteHitRate, r.InfiniteByteHitRate = r.Summary.InfiniteHitRate(), r.Summary.InfiniteByteHitRate()
			r.Skipped, r.Skips = in.read.Skipped, in.read.Skips
			r.Fields, r.Warnings = in.fields, in.warnings
			return nil
		})
	}
	return group.Wait()
}

// A simBar shows progress on a terminal, and nothing anywhere else. Its errors are the terminal's, and are dropped.
type simBar struct{ bar *progressbar.ProgressBar }

// newSimBar counts requests up to total, or without end if that is -1.
func newSimBar(w io.Writer, total int64, what string) simBar {
	if f, ok := w.(*os.File); !ok || !term.IsTerminal(int(f.Fd())) {
		return simBar{}
	}
	return simBar{progressbar.NewOptions64(total,
		progressbar.OptionSetWriter(w), progressbar.OptionSetDescription(what), progressbar.OptionSetWidth(20),
		progressbar.OptionShowCount(), progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionSetSpinnerChangeInterval(0), progressbar.OptionClearOnFinish())}
}

func (b simBar) add(requests int64) {
	if b.bar != nil {
		_ = b.bar.Add64(requests)
	}
}

func (b simBar) close() {
	if b.bar != nil {
		_ = b.bar.Finish()
	}
}
