package bench

import (
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"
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

// memoryHits stores every key with fill, and then reads Zipf keys on all cores.
func memoryHits(b *testing.B, fill func(key string), hit func(key string) bool) {
	keys := make([]string, memoryKeys)
	for i := range keys {
		keys[i] = fmt.Sprintf("https://www.example.com/assets/images/%08d.png", i)
		fill(keys[i])
	}
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 1, memoryKeys-1)
	requests := make([]string, 1<<18)
	for i := range requests {
		// A copy, as a server's keys are: equal pointers would skip the comparison.
		requests[i] = string([]byte(keys[zipf.Uint64()]))
	}
	var threads atomic.Int64
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for i := int(threads.Add(1)) * 100_003; pb.Next(); i++ {
			if !hit(requests[i&(len(requests)-1)]) {
				b.Error("miss")
				return
			}
		}
	})
}

var memoryGroups atomic.Int64 // groupcache panics on a second group of one name

func BenchmarkMemoryHit(b *testing.B) {
	ctx, value := context.Background(), make([]byte, 100)
	b.Run("coopcache", func(b *testing.B) {
		cache, err := store.NewMemory(store.Config{MaxBytes: memoryBudget})
		if err != nil {
			b.Fatal(err)
		}
		memoryHits(b, func(key string) {
			if err := cache.Put(ctx, key, coopcache.Object{Value: value, Expires: time.Now().Add(time.Hour)}); err != nil {
				b.Fatal(err)
			}
		}, func(key string) bool {
			obj, err := cache.Get(ctx, key)
			return err == nil && len(obj.Value) == len(value)
		})
	})
	b.Run("otter", func(b *testing.B) {
		cache := otter.Must(&otter.Options[string, []byte]{
			MaximumWeight:    memoryBudget,
			Weigher:          func(key string, value []byte) uint32 { return uint32(len(key) + len(value)) },
			ExpiryCalculator: otter.ExpiryWriting[string, []byte](time.Hour),
		})
		defer cache.StopAllGoroutines()
		memoryHits(b, func(key string) { cache.Set(key, value) }, func(key string) bool {
			got, ok := cache.GetIfPresent(key)
			return ok && len(got) == len(value)
		})
	})
	b.Run("groupcache", func(b *testing.B) {
		group := groupcache.NewGroup(fmt.Sprint("memory", memoryGroups.Add(1)), memoryBudget,
			groupcache.GetterFunc(func(_ context.Context, _ string, dest groupcache.Sink) error { return dest.SetBytes(value) }))
		get := func(key string) bool {
			var view groupcache.ByteView
			return group.Get(ctx, key, groupcache.ByteViewSink(&view)) == nil && view.Len() == len(value)
		}
		memoryHits(b, func(key string) { get(key) }, get)
	})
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
