package sim_test

import (
	"encoding/csv"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/policy"
)

const mib = 1 << 20

var policies = map[string]policy.Factory{
	"lru": policy.LRU, "fifo": policy.FIFO, "clock": policy.CLOCK, "lfu": policy.LFU,
	"sieve": policy.SIEVE, "s3fifo": policy.S3FIFO, "gdsf": policy.GDSF, "arc": policy.ARC, "wtinylfu": policy.WTinyLFU, "belady": sim.Belady,
}

func load(tb testing.TB, src trace.Source) *sim.Workload {
	tb.Helper()
	w, err := sim.Load(tb.Context(), src)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { w.Close() })
	return w
}

func loadPublic(t *testing.T, name string) *sim.Workload {
	t.Helper()
	r, err := trace.Open(testenv.Trace(t, name), trace.Config{})
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	return load(t, r)
}

func run(tb testing.TB, w *sim.Workload, cfg sim.Config) sim.Result {
	tb.Helper()
	res, err := sim.Run(tb.Context(), w, cfg)
	if err != nil {
		tb.Fatal(err)
	}
	return res
}

func TestPoliciesMissExactlyWhatLibCacheSimExpects(t *testing.T) {
	w := loadPublic(t, "cloudPhysicsIO.oracleGeneral.bin.gz")
	f, err := os.Open(testenv.Trace(t, "cloudPhysicsIO.expected.csv"))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	rows, err := csv.NewReader(f).ReadAll()
	if err != nil || len(rows) != 1+64 {
		t.Fatalf("%d rows, error %v; want a header and 64", len(rows), err)
	}
	for _, row := range rows[1:] {
		factory := policies[strings.ToLower(strings.ReplaceAll(row[0], "-", ""))]
		size, err := strconv.ParseInt(row[1], 10, 64)
		if factory == nil || err != nil {
			t.Fatalf("cannot use the row %v", row)
		}
		res := run(t, w, sim.Config{Policy: factory, MaxBytes: size})
		misses, bytes := strconv.FormatInt(res.Requests-res.Hits, 10), strconv.FormatInt(res.Bytes-res.HitBytes, 10)
		if misses != row[2] || bytes != row[3] {
			t.Errorf("%s misses of %s bytes, want %v", misses, bytes, row)
		}
	}
}

func TestLRUHitsExactlyTheKnownCountsOnBU(t *testing.T) {
	w := loadPublic(t, "bu-1995.squid.gz")
	for size, hits := range map[int64]int64{4 * mib: 94_688, 16 * mib: 114_736, 64 * mib: 138_785, 200 * mib: 160_097, 1 << 50: 185_234} {
		if res := run(t, w, sim.Config{Policy: policy.LRU, MaxBytes: size}); res.Hits != hits {
			t.Errorf("%d bytes: %d hits, want %d", size, res.Hits, hits)
		}
	}
}

func TestThreeHundredStationsNearlyReachTheInfiniteCacheOnBU(t *testing.T) {
	res := run(t, loadPublic(t, "bu-1995.squid.gz"), sim.Config{
		Scheme: sim.Backup{Stations: 300, StationBytes: 10 * mib, Copies: 3}, Policy: policy.LRU, MaxBytes: 16 * mib, Seed: 1,
	})
	if res.HitRate() < 0.645 || res.ByteHitRate() < 0.465 || res.HitRate() > res.InfiniteHitRate() {
		t.Errorf("hit rate %.4f and byte hit rate %.4f; want at least 0.645 and 0.465", res.HitRate(), res.ByteHitRate())
	}
	if got := res.Tiers["memory"].Requests; got != 114_736 {
		t.Errorf("%d hits in the proxy, want the 114,736 that it has alone", got)
	}
}
