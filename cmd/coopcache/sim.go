package main

import (
	"context"
	"errors"
	"flag"
	"io"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/coopcache/coopcache"
	simreport "github.com/coopcache/coopcache/sim/report"
)

const simSynopsis = `coopcache sim [-trace FILE...] [-scheme NAME,...] [-policy NAME,...] [-size SIZE,...] [-json] [-html FILE]

Replays a log, or with no -trace a generated workload, once for each scheme,
policy and size, and prints what each run hit. With no -size it first says how
large a cache the log needs.`

// stopGrace is how long an interrupted simulation has to stop by itself, and remove its temporary file.
const stopGrace = 500 * time.Millisecond

// runSim returns soon after ctx ends, even if the work is stuck, as on a pipe that no one reads.
func runSim(ctx context.Context, args []string, std stdio) error {
	done := make(chan error, 1)
	go func() { done <- simulateAll(ctx, args, std) }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	}
	select {
	case err := <-done:
		return err
	case <-time.After(stopGrace):
		return ctx.Err()
	}
}

func simulateAll(ctx context.Context, args []string, std stdio) (err error) {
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

	return opts.sweep(ctx, in, std)
}

func (o *simOptions) sweep(ctx context.Context, in *simInput, std stdio) error {
	summary := in.workload.Summary()
	cfg, err := o.plan(summary)
	if err != nil {
		return err
	}
	cfg.Log = simreport.Log{Name: in.name, Stats: in.read, Fields: in.fields, Notes: in.notes, Warnings: in.warnings}

	var bar simBar
	cfg.OnProgress = func(requests int64) { bar.add(requests) }
	stage := func(what string, requests int64, work func() error) error {
		bar = newSimBar(std.err, requests, what)
		defer bar.close()
		return work()
	}
	var r *simreport.Report
	err = stage("replaying", summary.Requests*int64(o.runs()), func() (err error) {
		r, err = simreport.Sweep(ctx, in.workload, cfg)
		return err
	})
	if err == nil && o.wantsAdvice() {
		err = stage("finding sizes", -1, func() error { _, err := r.Advise(ctx); return err })
	}
	if err != nil {
		return err
	}
	// The page comes first, since a reader such as head may end the process when it has had enough.
	if o.html != "" {
		err = stage("drawing curves", -1, func() error { return writeSimPage(ctx, o.html, r) })
	}
	if o.json {
		return errors.Join(err, r.WriteJSON(std.out))
	}
	return errors.Join(err, r.WriteText(std.out))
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
