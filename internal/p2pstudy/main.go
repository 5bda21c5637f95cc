// Command p2pstudy runs the experiments on clients that share their caches, and
// draws the plots of the manual. Each needs more than a run's totals, or many
// seeds, which is why it is not a line of "coopcache sim".
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"text/tabwriter"

	"golang.org/x/sync/errgroup"

	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
)

const usage = `usage: go run ./internal/p2pstudy STUDY [flags]

  paper      the popular directory's experiment
  size       the same, by size of the popular directory
  scenarios  the hybrid architecture's two scenarios, on -trace
  crowd      a flash crowd, and a change of the popular set`

type options struct {
	seeds  int
	plots  string
	trace  string
	resume string
	sizes  string
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Args[1:], os.Stdout)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "p2pstudy:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, out io.Writer) error {
	studies := map[string]func(context.Context, options, io.Writer) error{
		"paper": studyPaper, "size": studySize, "scenarios": studyScenarios, "crowd": studyCrowd,
	}
	if len(args) == 0 || studies[args[0]] == nil {
		return errors.New(usage)
	}
	var o options
	flags := flag.NewFlagSet(args[0], flag.ContinueOnError)
	flags.IntVar(&o.seeds, "seeds", 1, "runs of each setting, with seeds from 1")
	flags.StringVar(&o.plots, "plots", "", "paper: write the two SVG files to this `folder`")
	flags.StringVar(&o.trace, "trace", "", "scenarios, size: a log `file` that names its clients")
	flags.StringVar(&o.resume, "resume", "", "all but crowd: keep each run in this `folder`, and skip those that are there")
	flags.StringVar(&o.sizes, "sizes", "128,512,1024,2200,4096,8192,16384", "size: `counts` of objects in the popular directory")
	if err := flags.Parse(args[1:]); err != nil {
		return err
	}
	if o.seeds < 1 || flags.NArg() > 0 {
		return errors.New(usage)
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	return errors.Join(studies[args[0]](ctx, o, table), table.Flush())
}

// inParallel returns f(0) to f(n-1), of which it runs one on each core.
func inParallel[T any](ctx context.Context, n int, f func(ctx context.Context, i int) (T, error)) ([]T, error) {
	results := make([]T, n)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := range n {
		group.Go(func() (err error) {
			results[i], err = f(ctx, i)
			return err
		})
	}
	return results, group.Wait()
}

func generate(ctx context.Context, m trace.Model) (*trace.Generator, *sim.Workload, error) {
	source, err := trace.Generate(m)
	if err != nil {
		return nil, nil, err
	}
	workload, err := sim.Load(ctx, source)
	return source, workload, err
}

func read(ctx context.Context, path string) (*sim.Workload, error) {
	if path == "" {
		return nil, errors.New("this study needs -trace")
	}
	source, err := trace.Open(path, trace.Config{})
	if err != nil {
		return nil, err
	}
	defer source.Close()
	return sim.Load(ctx, source)
}

func percent[T int64 | float64](part, whole T) float64 { return 100 * float64(part) / float64(whole) }
