package bench

import (
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang/groupcache"
	"github.com/maypok86/otter/v2"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
)

const (
	memoryKeys   = 1 << 16
	memoryBudget = 256 << 20 // holds every key
)

// A memoryReader reports whether a key hit.
type memoryReader func(key string) bool

func fillOurs(b *testing.B, keys []string, value []byte) memoryReader {
	cache, err := store.NewMemory(store.Config{MaxBytes: memoryBudget})
	for i := 0; i < len(keys) && err == nil; i++ {
		err = cache.Put(b.Context(), keys[i], coopcache.Object{Value: value, Expires: time.Now().Add(time.Hour)})
	}
	if err != nil {
		b.Fatal(err)
	}
	return func(key string) bool {
		obj, err := cache.Get(context.Background(), key)
		return err == nil && len(obj.Value) == len(value)
	}
}

func fillOtter(b *testing.B, keys []string, value []byte) memoryReader {
	cache := otter.Must(&otter.Options[string, []byte]{
		MaximumWeight:    memoryBudget,
		Weigher:          func(key string, value []byte) uint32 { return uint32(len(key) + len(value)) },
		ExpiryCalculator: otter.ExpiryWriting[string, []byte](time.Hour),
	})
	b.Cleanup(func() { cache.StopAllGoroutines() })
	for _, key := range keys {
		cache.Set(key, value)
	}
	return func(key string) bool {
		got, ok := cache.GetIfPresent(key)
		return ok && len(got) == len(value)
	}
}

var memoryGroups atomic.Int64 // groupcache panics on a second group of one name

func fillGroupcache(keys []string, value []byte) memoryReader {
	group := groupcache.NewGroup(fmt.Sprint("memory", memoryGroups.Add(1)), memoryBudget,
		groupcache.GetterFunc(func(_ context.Context, _ string, dest groupcache.Sink) error { return dest.SetBytes(value) }))
	get := func(key string) bool {
		var view groupcache.ByteView
		return group.Get(context.Background(), key, groupcache.ByteViewSink(&view)) == nil && view.Len() == len(value)
	}
	for _, key := range keys {
		get(key)
	}
	return get
}

// memoryRound has the threads read a share of the requests each, and returns the nanoseconds a hit.
func memoryRound(b *testing.B, hit memoryReader, requests []string, count int) float64 {
	var threads sync.WaitGroup
	start := time.Now()
	for share := range slices.Chunk(requests, len(requests)/count) {
		threads.Go(func() {
			for _, key := range share {
				if !hit(key) {
					b.Error("miss")
					return
				}
			}
		})
	}
	threads.Wait()
	return float64(time.Since(start)) / float64(len(requests))
}

func memoryKey(i int) string { return fmt.Sprintf("https://www.example.com/assets/images/%08d.png", i) }

func memoryRequests(keys []string) []string {
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, uint64(len(keys)-1))
	requests := make([]string, 1<<18)
	for i := range requests {
		// A copy, as a server's keys are: equal pointers would skip the comparison.
		requests[i] = strings.Clone(keys[zipf.Uint64()])
	}
	return requests
}

func BenchmarkMemoryHit(b *testing.B) {
	keys, value := make([]string, memoryKeys), make([]byte, 100)
	for i := range keys {
		keys[i] = memoryKey(i)
	}
	readers := []memoryReader{fillOurs(b, keys, value), fillOtter(b, keys, value), fillGroupcache(keys, value)}
	compareHits(b, []string{"coopcache", "otter", "groupcache"}, readers, memoryRequests(keys), 2)
}

// compareHits gives the caches a round each in turn, so that a machine whose speed
// drifts slows them alike, and reports the medians.
func compareHits(b *testing.B, names []string, readers []memoryReader, requests []string, threads int) {
	rounds := make([][]float64, len(readers))
	for b.Loop() {
		for i, hit := range readers {
			runtime.GC() // one cache's garbage must not be collected in another's round
			rounds[i] = append(rounds[i], memoryRound(b, hit, requests, threads))
		}
	}
	median := func(i int) float64 { return slices.Sorted(slices.Values(rounds[i]))[len(rounds[i])/2] }
	for i, name := range names {
		b.ReportMetric(median(i), name+"-ns/hit")
		if i > 0 {
			b.ReportMetric(median(i)/median(0), "x-"+name)
		}
	}
	b.ReportMetric(testing.AllocsPerRun(1000, func() { readers[0](requests[0]) }), "allocs/hit")
	b.ReportMetric(0, "ns/op")
}

func memoryLiveHeap() float64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// BenchmarkMemoryHeap reports live heap over budget when the store first fills,
// and after it has turned over five times.
func BenchmarkMemoryHeap(b *testing.B) {
	for _, c := range []struct{ budgetMiB, valueBytes int64 }{{16, 16}, {24, 16}, {64, 16}, {48, 100}, {64, 100}, {64, 1000}} {
		b.Run(fmt.Sprintf("%dMiB/%dB", c.budgetMiB, c.valueBytes), func(b *testing.B) {
			for b.Loop() {
				before, budget := memoryLiveHeap(), c.budgetMiB<<20
				cache, err := store.NewMemory(store.Config{MaxBytes: budget})
				if err != nil {
					b.Fatal(err)
				}
				next := 0
				putUntil := func(turnovers int64, unit string) {
					for s := cache.Stats(); s.Evictions <= turnovers*s.Objects; s = cache.Stats() {
						next++
						obj := coopcache.Object{Value: make([]byte, c.valueBytes), Expires: time.Now().Add(time.Hour)}
						if err := cache.Put(context.Background(), fmt.Sprintf("user/%012d", next), obj); err != nil {
							b.Fatal(err)
						}
					}
					b.ReportMetric((memoryLiveHeap()-before)/float64(budget), unit)
				}
				putUntil(0, "full/budget")
				putUntil(5, "churned/budget")
				runtime.KeepAlive(cache)
			}
		})
	}
}
