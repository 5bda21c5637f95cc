package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim"
)

// A simTable is printed as text, and shown in the report.
type simTable struct {
	Title  string
	Header []string
	Rows   [][]string
}

func writeSimJSON(w io.Writer, runs []*simRun) error {
	enc := json.NewEncoder(w)
	for _, r := range runs {
		if err := enc.Encode(r); err != nil {
			return err
		}
	}
	return nil
}

func writeSimText(w io.Writer, in *simInput, runs []*simRun) error {
	out := bufio.NewWriter(w) // keeps the first error for Flush
	fmt.Fprintln(out, strings.Join(in.describe(), "\n"))
	for _, t := range simTables(runs) {
		fmt.Fprintf(out, "\n%s\n", t.Title)
		columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
		for _, row := range append([][]string{t.Header}, t.Rows...) {
			fmt.Fprintln(columns, strings.Join(row, "\t")+"\t")
		}
		columns.Flush()
	}
	return out.Flush()
}

func (in *simInput) describe() []string {
	s, name := in.workload.Summary(), fmt.Sprintf("%q (%s)", in.name, in.read.Format)
	if in.read.Format == "" {
		name = in.name
	}
	lines := []string{
		"Trace: " + name,
		fmt.Sprintf("Requests: %s (%s) over %v; objects: %s (%s); clients: %s", humanize.Comma(s.Requests), bytesText(s.Bytes),
			s.Duration.Round(time.Second), humanize.Comma(s.Objects), bytesText(s.ObjectBytes), humanize.Comma(s.Clients)),
		fmt.Sprintf("Infinite cache: hit rate %.4f, byte hit rate %.4f", s.InfiniteHitRate(), s.InfiniteByteHitRate()),
	}
	if s.OutOfOrder > 0 {
		lines = append(lines, "Dated out of order, and replayed in the log's order: "+humanize.Comma(s.OutOfOrder))
	}
	for _, skip := range in.read.Skips {
		lines = append(lines, "Skipped, "+skip.String())
	}
	return append(lines, in.notes...)
}

// simTables returns the tables that have something to say about these runs.
func simTables(runs []*simRun) []simTable {
	tables := []simTable{hitTable(runs)}
	for _, t := range []simTable{diskTable(runs), arrayTable(runs)} {
		if len(t.Rows) > 0 {
			tables = append(tables, t)
		}
	}
	networked := slices.DeleteFunc(slices.Clone(runs), func(r *simRun) bool { return len(r.Nodes) < 2 })
	if len(networked) > 0 {
		tables = append(tables, networkTable(networked), loadTable(networked), counterTable(networked))
	}
	return tables
}

func newSimTable(title string, columns ...string) simTable {
	return simTable{Title: title, Header: append([]string{"scheme", "policy", "size"}, columns...)}
}

func (t *simTable) add(r *simRun, cells ...string) {
	t.Rows = append(t.Rows, append([]string{r.label, r.Policy, bytesText(r.MaxBytes)}, cells...))
}

func hitTable(runs []*simRun) simTable {
	seen := map[coopcache.Tier]bool{}
	for _, r := range runs {
		for tier := range r.Tiers {
			seen[tier] = true
		}
	}
	delete(seen, coopcache.TierOrigin)
	tiers := slices.Sorted(maps.Keys(seen))
	t := newSimTable("Hits", "hit rate", "byte hit rate")
	for _, tier := range tiers {
		t.Header = append(t.Header, string(tier)+" hits")
	}
	t.Header = append(t.Header, "origin bytes", "mean latency")
	for _, r := range runs {
		cells := []string{fmt.Sprintf("%.4f", r.HitRate), fmt.Sprintf("%.4f", r.ByteHitRate)}
		for _, tier := range tiers {
			cells = append(cells, humanize.Comma(r.Tiers[tier].Requests))
		}
		t.add(r, append(cells, bytesText(r.Tiers[coopcache.TierOrigin].Bytes), millisText(r.Latency.Mean))...)
	}
	return t
}

func networkTable(runs []*simRun) simTable {
	t := newSimTable("Network", "messages", "peer bytes", "lost", "hops", "hit latency", "p99 latency")
	for _, r := range runs {
		n := r.Network
		t.add(r, humanize.Comma(n.Messages), bytesText(n.Bytes), humanize.Comma(n.Lost),
			fmt.Sprintf("%.2f", n.MeanHops()), millisText(r.Latency.HitMean), millisText(r.Latency.P99))
	}
	return t
}

func servedObjects(n sim.NodeLoad) int64 { return n.Served.Requests }
func servedBytes(n sim.NodeLoad) int64   { return n.Served.Bytes }
func callsTaken(n sim.NodeLoad) int64    { return n.Calls }

// commonestRole returns the role that most of a run's nodes have.
func commonestRole(r *simRun) (role string) {
	counts := map[string]int{}
	for _, n := range r.Nodes {
		if counts[n.Role]++; counts[n.Role] > counts[role] {
			role = n.Role
		}
	}
	return role
}

func loadTable(runs []*simRun) simTable {
	t := newSimTable("Load a node: objects served to other nodes, their bytes, and calls of any kind",
		"role", "mean", "max", "deviation", "mean bytes", "max bytes", "mean calls", "max calls")
	for _, r := range runs {
		role := commonestRole(r)
		objects, bytes, calls := r.Spread(role, servedObjects), r.Spread(role, servedBytes), r.Spread(role, callsTaken)
		t.add(r, role, fmt.Sprintf("%.1f", objects.Mean), humanize.Comma(objects.Max), fmt.Sprintf("%.1f", objects.Deviation),
			bytesText(int64(bytes.Mean)), bytesText(bytes.Max), humanize.Comma(int64(calls.Mean)), humanize.Comma(calls.Max))
	}
	return t
}

// counterTable has a column for each counter that is not zero in every run.
func counterTable(runs []*simRun) simTable {
	used := map[string]bool{}
	for _, r := range runs {
		for name, n := range r.Counters {
			if n != 0 {
				used[name] = true
			}
		}
	}
	names := slices.Sorted(maps.Keys(used))
	t := newSimTable("Counters", names...)
	for _, r := range runs {
		cells := make([]string, len(names))
		for i, name := range names {
			cells[i] = humanize.Comma(r.Counters[name])
		}
		t.add(r, cells...)
	}
	return t
}

func bytesText(n int64) string { return (*byteSize)(&n).String() }

func millisText(d time.Duration) string { return fmt.Sprintf("%.1fms", d.Seconds()*1000) }
