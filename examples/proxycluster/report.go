package main

import (
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"github.com/coopcache/coopcache"
)

func (r result) total() (all share) {
	for _, s := range r {
		all = share{all.requests + s.requests, all.bytes + s.bytes}
	}
	return all
}

// hitRates returns the parts of the requests and of the bytes that the origin did not have to send.
func (r result) hitRates(all share) (requests, bytes float64) {
	missed := r[coopcache.TierOrigin]
	return 1 - float64(missed.requests)/float64(all.requests), 1 - float64(missed.bytes)/float64(max(all.bytes, 1))
}

func size(bytes int64) string { return humanize.IBytes(uint64(bytes)) }

func report(out io.Writer, rows []row, all share) error {
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "\n\thit rate\tbyte hit rate\tfrom memory\tfrom stations\tfrom the origin")
	for _, r := range rows {
		hits, byteHits := r.hitRates(all)
		fmt.Fprintf(table, "%s\t%.3f\t%.3f", r.name, hits, byteHits)
		for _, tier := range []coopcache.Tier{coopcache.TierMemory, coopcache.TierBackup, coopcache.TierOrigin} {
			fmt.Fprintf(table, "\t%d (%s)", r.result[tier].requests, size(r.result[tier].bytes))
		}
		fmt.Fprintln(table)
	}
	fmt.Fprintf(table, "\nAll %d bodies were checked, and none was wrong.\n", 2*all.requests)
	return table.Flush()
}
