package report

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim"
)

// A table is printed as text, and shown on the page.
type table struct {
	Title  string
	Header []string
	Rows   [][]string
	totals bool
}

// runTables returns the tables that have something to say about these runs.
func runTables(runs []Run) []table {
	tables := []table{hitTable(runs)}
	for _, t := range []table{diskTable(runs), arrayTable(runs)} {
		if len(t.Rows) > 0 {
			tables = append(tables, t)
		}
	}
	networked := slices.DeleteFunc(slices.Clone(runs), func(r Run) bool { return len(r.Nodes) < 2 })
	if len(networked) > 0 {
		tables = append(tables, networkTable(networked), loadTable(networked), counterTable(networked))
	}
	return tables
}

// newTable starts a table with a row for each of some runs. Where any has more
// room than its one cache, it tells the size of each node from the size in all.
func newTable(runs []Run, title string, columns ...string) table {
	t := table{Title: title, Header: []string{"scheme", "policy", "size"}, totals: slices.ContainsFunc(runs, Run.hasMoreRoom)}
	if t.totals {
		t.Header = []string{"scheme", "policy", "size each", "size in all"}
	}
	t.Header = append(t.Header, columns...)
	return t
}

func (r Run) hasMoreRoom() bool { return r.TotalBytes != r.MaxBytes }

func (t *table) add(r Run, cells ...string) {
	row := []string{r.Topology, r.Policy, bytesText(r.MaxBytes)}
	if t.totals {
		row = append(row, bytesText(r.TotalBytes))
	}
	t.Rows = append(t.Rows, append(row, cells...))
}

func hitTable(runs []Run) table {
	seen := map[coopcache.Tier]bool{}
	for _, r := range runs {
		for tier := range r.Tiers {
			seen[tier] = true
		}
	}
	delete(seen, coopcache.TierOrigin)
	tiers := slices.Sorted(maps.Keys(seen))
	t := newTable(runs, "Hits", "hit rate", "byte hit rate")
	for _, tier := range tiers {
		t.Header = append(t.Header, string(tier)+" hits")
	}
	t.Header = append(t.Header, "origin bytes", "mean latency")
	for _, r := range runs {
		cells := []string{rateText(r.HitRate()), rateText(r.ByteHitRate())}
		for _, tier := range tiers {
			cells = append(cells, humanize.Comma(r.Tiers[tier].Requests))
		}
		t.add(r, append(cells, bytesText(r.Tiers[coopcache.TierOrigin].Bytes), millisText(r.Latency.Mean))...)
	}
	return t
}

func networkTable(runs []Run) table {
	t := newTable(runs, "Network", "messages", "peer bytes", "lost", "hops", "hit latency", "p99 latency")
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
func commonestRole(r Run) (role string) {
	counts := map[string]int{}
	for _, n := range r.Nodes {
		if counts[n.Role]++; counts[n.Role] > counts[role] {
			role = n.Role
		}
	}
	return role
}

func loadTable(runs []Run) table {
	t := newTable(runs, "Load a node: objects served to other nodes, their bytes, and calls of any kind",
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
func counterTable(runs []Run) table {
	used := map[string]bool{}
	for _, r := range runs {
		for name, n := range r.Counters {
			if n != 0 {
				used[name] = true
			}
		}
	}
	names := slices.Sorted(maps.Keys(used))
	t := newTable(runs, "Counters", names...)
	for _, r := range runs {
		cells := make([]string, len(names))
		for i, name := range names {
			cells[i] = humanize.Comma(r.Counters[name])
		}
		t.add(r, cells...)
	}
	return t
}

func diskTable(runs []Run) table {
	t := newTable(runs, "Disk: the share of hits that waited for one, and all its work",
		"disk hits", "hit latency", "reads", "bytes read", "writes", "bytes written")
	for _, r := range runs {
		c := r.Counters
		if _, hasDisk := c["disk_reads"]; hasDisk {
			t.add(r, percentText(r.Tiers[coopcache.TierDisk].Requests, r.Hits), fmt.Sprintf("%.2fms", r.Latency.HitMean.Seconds()*1000),
				humanize.Comma(c["disk_reads"]), bytesText(c["disk_read_bytes"]), humanize.Comma(c["disk_writes"]), bytesText(c["disk_write_bytes"]))
		}
	}
	return t
}

func arrayTable(runs []Run) table {
	const listed = 8
	t := newTable(runs, "Array: calls that a request waits for, and each member's share of the hits", "calls", "busiest", "first members")
	for _, r := range runs {
		if r.Scheme != (sim.Array{}).Name() {
			continue
		}
		var shares []string
		for _, n := range r.Nodes[:min(len(r.Nodes), listed)] {
			shares = append(shares, percentText(n.Answered, r.Hits))
		}
		busiest := r.Spread("member", func(n sim.NodeLoad) int64 { return n.Answered }).Max
		calls := strconv.FormatFloat(float64(r.Network.Hops)/float64(r.Requests), 'f', 3, 64)
		t.add(r, calls, percentText(busiest, r.Hits), strings.Join(shares, " "))
	}
	return t
}

func bytesText(n int64) string { return strings.ReplaceAll(humanize.IBytes(uint64(n)), " ", "") }

func millisText(d time.Duration) string { return fmt.Sprintf("%.1fms", d.Seconds()*1000) }

func rateText(rate float64) string { return fmt.Sprintf("%.2f%%", 100*rate) }

func shareText(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

func percentText(part, whole int64) string { return shareText(float64(part) / float64(max(whole, 1))) }
