// Command proxycluster runs an origin, a caching proxy and a client cluster on
// loopback. It replays one workload without the stations and one with them,
// kills some on the way, and checks every body. The wiring is in wiring.go.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/schollz/progressbar/v3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store"
)

type options struct {
	trace                 string
	requests              int64
	memory, stationMemory int64
	stations, kill        int
}

func defaults() options {
	return options{memory: 4 << 20, stationMemory: 32 << 20, stations: 32, kill: 2}
}

func main() {
	o := defaults()
	flag.StringVar(&o.trace, "trace", "", "access log `file` to replay in place of a generated workload")
	flag.Int64Var(&o.requests, "requests", 0, "requests to replay (default: all of a log, or 10000 generated)")
	flag.Func("memory", "`size` of the proxy's cache (default 4MiB)", setSize(&o.memory))
	flag.Func("station-memory", "`size` of each station (default 32MiB)", setSize(&o.stationMemory))
	flag.IntVar(&o.stations, "stations", o.stations, "stations to start")
	flag.IntVar(&o.kill, "kill", o.kill, "stations to kill halfway, the proxy's entry stations first")
	flag.Parse()
	err := fmt.Errorf("unexpected argument %q; name a log with -trace", flag.Arg(0))
	if flag.NArg() == 0 {
		_, err = run(context.Background(), o, os.Stdout, os.Stderr)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "proxycluster:", err)
		os.Exit(1)
	}
}

func setSize(size *int64) func(string) error {
	return func(text string) error {
		n, err := humanize.ParseBytes(text)
		if *size = int64(n); err != nil || *size <= 0 {
			return errors.New("want a size such as 4MiB")
		}
		return nil
	}
}

// A row is one line of the report.
type row struct {
	name string
	result
}

func run(ctx context.Context, o options, out, progress io.Writer) ([]row, error) {
	if o.requests < 0 || o.stations < 1 || o.stations > 256 || o.kill < 0 || o.kill > o.stations {
		return nil, fmt.Errorf("got -requests %d -stations %d -kill %d; want no negative number, 1 to 256 stations, and no more killed than started", o.requests, o.stations, o.kill)
	}
	requests, infinite, err := workload(o, out)
	if err != nil {
		return nil, err
	}
	fmt.Fprintf(out, "%d requests for %d objects; a proxy of %s; %d stations of %s, %d killed halfway\n",
		len(requests), infinite[coopcache.TierOrigin].requests, size(o.memory), o.stations, size(o.stationMemory), o.kill)

	if o.trace == "" {
		progress = io.Discard
	}
	bar := progressbar.NewOptions(2*len(requests), progressbar.OptionSetWriter(progress), progressbar.OptionSetDescription("replaying"),
		progressbar.OptionThrottle(250*time.Millisecond), progressbar.OptionClearOnFinish())
	tick := func(int) error { return bar.Add(1) }

	alone, err := replay(ctx, requests, o.memory, nil, tick)
	if err != nil {
		return nil, err
	}
	backed, err := replayWithStations(ctx, o, requests, tick)
	if err != nil {
		return nil, err
	}
	rows := []row{{"proxy alone", alone}, {"with stations", backed}, {"infinite cache", infinite}}
	return rows, report(out, rows, infinite.total())
}

// workload returns the requests, and what a cache with no bound would make of them.
func workload(o options, out io.Writer) (requests []object, infinite result, err error) {
	var source trace.Source
	if o.trace == "" {
		source, err = trace.Generate(trace.Model{Requests: cmp.Or(o.requests, 10_000), Objects: 3000, SizeSpread: 1.2})
	} else {
		var log *trace.Reader
		if log, err = trace.Open(o.trace, trace.Config{}); err == nil {
			defer log.Close()
			defer func() {
				for _, skip := range log.Stats().Skips {
					fmt.Fprintln(out, "skipped:", skip)
				}
			}()
			source = trace.Limit(log, cmp.Or(o.requests, math.MaxInt64))
		}
	}
	if err != nil {
		return nil, nil, err
	}
	objects, infinite := map[string]object{}, result{}
	for req, err := range trace.All(source) {
		if err != nil {
			return nil, nil, err
		}
		tier := coopcache.TierMemory
		if _, seen := objects[req.Key]; !seen {
			objects[req.Key], tier = object{int64(len(objects)), req.Size}, coopcache.TierOrigin
		}
		requests = append(requests, objects[req.Key])
		infinite.add(tier, 1, objects[req.Key].size)
	}
	return requests, infinite, nil
}

func replayWithStations(ctx context.Context, o options, requests []object, tick func(int) error) (res result, err error) {
	var addrs []string
	var stops []func() error
	defer func() {
		for _, stop := range slices.Backward(stops) {
			err = errors.Join(err, stop())
		}
	}()
	for i := range o.stations {
		addr, stop, err := startStation(ctx, fmt.Sprint("station-", i), addrs[:min(len(addrs), 1)], o.stationMemory)
		if err != nil {
			return nil, err
		}
		addrs, stops = append(addrs, addr), append(stops, stop)
	}
	backup, stop, err := connectBackup(addrs[:min(len(addrs), 2)])
	if err != nil {
		return nil, err
	}
	stops = append(stops, stop)
	return replay(ctx, requests, o.memory, []store.TierConfig{backup}, func(i int) error {
		err := tick(i)
		if i == len(requests)/2 {
			for _, kill := range stops[:o.kill] {
				err = errors.Join(err, kill())
			}
		}
		return err
	})
}
