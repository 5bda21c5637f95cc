package bench

import (
	"fmt"
	"slices"
	"testing"

	"github.com/maypok86/otter/v2"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
)

// traceKeys returns the keys that a public trace or a generated one asks for, and how many differ.
func traceKeys(b *testing.B, name string) (keys []string, objects int) {
	var src trace.Source
	var err error
	if name == "zipf" {
		src, err = trace.Generate(trace.Model{Requests: 300_000, Objects: 50_000})
	} else {
		var r *trace.Reader
		if r, err = trace.Open(testenv.Trace(b, name), trace.Config{}); err == nil {
			defer r.Close()
		}
		src = r
	}
	if err != nil {
		b.Fatal(err)
	}
	seen := map[string]bool{}
	for req, err := range trace.All(src) {
		if err != nil {
			b.Fatal(err)
		}
		keys, seen[req.Key] = append(keys, req.Key), true
	}
	return keys, len(seen)
}

func otterHits(keys []string, room int) (hits int) {
	// Its upkeep runs in the caller, so that it drops no read and never holds more than room.
	cache := otter.Must(&otter.Options[string, bool]{MaximumSize: room, Executor: func(f func()) { f() }})
	defer cache.StopAllGoroutines()
	for _, key := range keys {
		if _, ok := cache.GetIfPresent(key); ok {
			hits++
		} else {
			cache.Set(key, true)
		}
	}
	return hits
}

func tinyLFUHits(b *testing.B, keys []string, room int) int {
	cache, err := store.NewMemory(store.Config{MaxBytes: int64(room), Policy: policy.WTinyLFU, Size: func(string, []byte) int64 { return 1 }})
	for i := 0; i < len(keys) && err == nil; i++ {
		if _, err = cache.Get(b.Context(), keys[i]); err != nil {
			err = cache.Put(b.Context(), keys[i], coopcache.Object{})
		}
	}
	if err != nil {
		b.Fatal(err)
	}
	return int(cache.Stats().Hits)
}

func reportRates(b *testing.B, cache string, rates []float64) (mean float64) {
	for _, rate := range rates {
		mean += rate / float64(len(rates))
	}
	b.ReportMetric(mean, "%"+cache)
	b.ReportMetric(slices.Max(rates)-slices.Min(rates), "points-"+cache+"-range")
	return mean
}

// BenchmarkTinyLFUHitRate gives both caches room for a share of a trace's objects. Which keys
// share a sketch's counters can move a hit rate by points, so each round spells the keys
// anew. The figures are the means of the rounds, beside their ranges.
func BenchmarkTinyLFUHitRate(b *testing.B) {
	for _, name := range []string{"bu-1995.squid.gz", "nasa-1995.clf.gz", "apache-2015.combined.gz", "cloudPhysicsIO.oracleGeneral.bin.gz", "zipf"} {
		for _, percent := range []int{1, 5, 20} {
			b.Run(fmt.Sprintf("%s/%d%%", name, percent), func(b *testing.B) {
				keys, objects := traceKeys(b, name)
				room, points := objects*percent/100, 100/float64(len(keys))
				var ours, theirs []float64
				for b.Loop() {
					spelled, prefix := make([]string, len(keys)), fmt.Sprint(len(ours), "/")
					for i, key := range keys {
						spelled[i] = prefix + key
					}
					ours = append(ours, points*float64(tinyLFUHits(b, spelled, room)))
					theirs = append(theirs, points*float64(otterHits(spelled, room)))
				}
				b.ReportMetric(reportRates(b, "coopcache", ours)-reportRates(b, "otter", theirs), "points-ahead")
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}
