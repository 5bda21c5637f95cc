package main

import (
	"cmp"
	"flag"
	"fmt"

	"github.com/coopcache/coopcache/sim"
)

func registerBackup(flags *flag.FlagSet) func() ([]simVariant, error) {
	var stationList, copyList commaList
	size := byteSize(10 << 20)
	flags.Var(&stationList, "stations", "backup: `counts` of stations (default 100)")
	flags.Var(&size, "station-size", "backup: `size` of each station")
	flags.Var(&copyList, "copies", "backup, array: `counts` of nodes that keep each object (default 3 stations, or 2 members)")
	return func() (variants []simVariant, err error) {
		stationCounts, err := parseCounts("stations", stationList, 100, sim.MaxNodes-1)
		copyCounts, copyErr := parseCounts("copies", copyList, 3, 8)
		for _, stations := range stationCounts {
			for _, copies := range copyCounts {
				variants = append(variants, simVariant{
					label:  fmt.Sprintf("backup %dx%s/%d", stations, &size, copies),
					scheme: sim.Backup{Stations: stations, StationBytes: int64(size), Copies: copies},
				})
			}
		}
		return variants, cmp.Or(err, copyErr)
	}
}
