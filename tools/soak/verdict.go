//go:build linux

package main

import (
	"fmt"
	"io"
	"math"
	"slices"
)

// A resource may rise by a tenth and its slack, and still count as level.
type resource struct {
	name, metric string
	unit, slack  float64
}

var resources = []resource{
	{"resident MiB", "process_resident_memory_bytes", 1 << 20, 4},
	{"goroutines", "go_goroutines", 1, 20},
	{"descriptors", "process_open_fds", 1, 10},
}

// The least rates, as parts of the rate before the overload.
const (
	minOverloadedRate = 1.0 / 3
	minRecoveredRate  = 3.0 / 4
)

// exercised are the counters that must have moved in the steady members, or the run showed too little.
var exercised = []string{
	"http_hits", "http_misses", "http_collapsed", "http_revalidated", "http_stale", "http_purges", "http_range_repairs",
	"memory_evictions", "disk_disk_hits", "disk_evictions", "backup_hits", "array_peer_hits", "array_failovers",
}

// A change is a resource's median over two spans of time.
type change struct {
	resource
	from, to float64
}

func (r resource) compare(before, after []float64) change {
	return change{r, median(before) / r.unit, median(after) / r.unit}
}

// trend leaves out the first fifth of a series, while the caches fill, and compares the first third of the rest with the last.
func (r resource) trend(series []float64) change {
	rest := series[len(series)/5:]
	third := len(rest) / 3
	return r.compare(rest[:third], rest[len(rest)-third:])
}

func (c change) bound() float64 { return 1.1*c.from + c.slack }

// level is false if either span had no samples.
func (c change) level() bool { return c.to <= c.bound() }

func (c change) String() string {
	return fmt.Sprintf("%s: %.0f, then %.0f (at most %.0f)", c.name, c.from, c.to, c.bound())
}

func median(values []float64) float64 {
	if len(values) == 0 {
		return math.NaN()
	}
	return slices.Sorted(slices.Values(values))[len(values)/2]
}

// A verdict prints each finding, and counts those that fail.
type verdict struct {
	out    io.Writer
	failed int
}

func (v *verdict) require(ok bool, format string, args ...any) {
	mark := "ok  "
	if !ok {
		mark = "FAIL"
		v.failed++
	}
	fmt.Fprintln(v.out, " ", mark, fmt.Sprintf(format, args...))
}

func (v *verdict) requests(t *tally) {
	v.require(t.broken == 0 && t.wrong == 0 && min(t.byWrk, t.byClient, t.purges) > 0,
		"%d requests by wrk, %d by the client and %d purges: %d failed and %d wrong", t.byWrk, t.byClient, t.purges, t.broken, t.wrong)
	for _, example := range t.examples {
		fmt.Fprintln(v.out, "        ", example)
	}
}

func (v *verdict) flat(h history, processes []*process) {
	for _, p := range processes {
		for _, r := range resources {
			c := r.trend(h.series(p, r.metric))
			v.require(c.level(), "%s %v", p.name, c)
		}
	}
}

// moved requires that a counter rose in at least one of the processes.
func (v *verdict) moved(h history, processes []*process, counter string) {
	var rise float64
	for _, p := range processes {
		rise += h.rise(p, "coopcache_"+counter+"_total")
	}
	v.require(rise > 0, "%s: %.0f", counter, rise)
}

// recovered compares a span after the overload with the one before it.
func (v *verdict) recovered(before, after *phase, processes []*process) {
	v.require(after.rate >= minRecoveredRate*before.rate, "%v: %.2f of the rate before (at least %.2f)", after, after.rate/before.rate, minRecoveredRate)
	for _, p := range processes {
		for _, r := range resources {
			c := r.compare(before.history.series(p, r.metric), after.history.series(p, r.metric))
			v.require(c.level(), "%s %v", p.name, c)
		}
	}
}
