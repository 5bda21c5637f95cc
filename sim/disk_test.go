package sim_test

import (
	"errors"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/store/policy"
)

func TestDiskReadsTakeThePapersTimes(t *testing.T) {
	for size, want := range map[int64]time.Duration{4 << 10: 6100 * time.Microsecond, 64 << 10: 7100 * time.Microsecond} {
		for _, share := range []float64{0, 1} {
			d := sim.Disk{MaxBytes: 1 << 30, Grouping: disk.Ungrouped, BufferShare: share}
			res := run(t, loops(t, 2, size), sim.Config{Scheme: sim.Single{Disk: d}, Policy: policy.LRU, MaxBytes: 10 * size})
			c, reads := res.Counters, res.Tiers["disk"].Requests
			if reads < 90 || c["disk_reads"] != reads || c["disk_read_bytes"] != reads*size || res.Latency.HitMean != time.Duration(reads)*want/100 {
				t.Errorf("%d bytes: tiers %v, counters %v, %v a hit; want nearly 100 reads of %v", size, res.Tiers, c, res.Latency.HitMean, want)
			}
		}
	}
}

func TestHitOnAPeersDiskPaysForBoth(t *testing.T) {
	d := sim.Disk{MaxBytes: 1 << 30, Grouping: disk.Ungrouped, BufferShare: 1}
	res := run(t, loops(t, 2, 4<<10), sim.Config{Scheme: sim.Array{Copies: 1, Local: sim.LocalOff, Disk: d}, MaxBytes: 16 << 10})
	remote := res.Spread("member", func(n sim.NodeLoad) int64 { return n.Served.Requests })
	reads := res.Counters["disk_reads"]
	want := (time.Duration(reads)*6100*time.Microsecond + time.Duration(4*remote.Mean)*5*time.Millisecond) / 100
	if reads < 80 || res.Tiers["disk"].Requests != reads || remote.Mean == 0 || res.Latency.HitMean != want {
		t.Errorf("tiers %v, and %v a hit; want %d from disk, and %v", res.Tiers, res.Latency.HitMean, reads, want)
	}
}

func TestGroupingTurnsDiskHitsIntoMemoryHits(t *testing.T) {
	w := generated(t, trace.Model{Requests: 4000, Objects: 200, Embedded: 4, Size: 2000})
	with := func(g disk.Grouping) sim.Result {
		return run(t, w, sim.Config{Scheme: sim.Single{Disk: sim.Disk{MaxBytes: 1 << 30, Grouping: g}}, MaxBytes: 256 << 10})
	}
	plain := with(disk.Ungrouped)
	for _, g := range []disk.Grouping{disk.Static, disk.Dynamic} {
		res := with(g)
		if res.HitRate() != res.InfiniteHitRate() || 2*res.Tiers["disk"].Requests > plain.Tiers["disk"].Requests || res.Latency.Mean >= plain.Latency.Mean {
			t.Errorf("%s: tiers %v against %v; want every hit, and under half as many from disk", g, res.Tiers, plain.Tiers)
		}
	}
}

func TestDiskRefusesWhatItCannotBuild(t *testing.T) {
	w := letters(t, "a")
	for _, d := range []sim.Disk{
		{Grouping: disk.Static}, {MaxBytes: -1}, {MaxBytes: mib, Grouping: "alphabetical"}, {MaxBytes: mib, ClusterBytes: 1},
		{MaxBytes: mib, BufferShare: 2}, {MaxBytes: mib, Seek: -1}, {MaxBytes: mib, ReadRate: -1},
	} {
		if _, err := sim.Run(t.Context(), w, sim.Config{Scheme: sim.Single{Disk: d}}); !errors.Is(err, coopcache.ErrConfig) {
			t.Errorf("%+v: got %v, want ErrConfig", d, err)
		}
	}
}
