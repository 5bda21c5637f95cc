package disk

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/coopcache/coopcache"
)

func TestLookupTableAgreesWithAMap(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	hashes := make([]uint64, 2000)
	for i := range hashes {
		hashes[i] = rng.Uint64() >> 7 // two shards, so that runs are long and wrap round
	}
	var table lookupTable
	slots := map[uint64]int{}
	for range 100_000 {
		hash := hashes[rng.IntN(len(hashes))]
		e, slot := table.find(hash)
		if want, ok := slots[hash]; ok != (e != nil) || slot != want {
			t.Fatalf("find(%x) = %v in slot %d, want %v in %d", hash, e != nil, slot, ok, want)
		}
		if e == nil {
			_, slots[hash] = table.add(hash)
		} else if rng.IntN(3) == 0 {
			table.free(slot)
			delete(slots, hash)
		}
	}
	if table.slots > len(hashes) {
		t.Errorf("%d slots for %d hashes: free ones are not used again", table.slots, len(hashes))
	}
}

func heapBytes() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // empties the pools
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

// measureIndex fills a real directory with objects, so many to a cluster. It
// returns the whole store's heap for each object, once full and once reopened.
func measureIndex(tb testing.TB, objects, perCluster int, timeOpen func(open func())) (filled, opened float64) {
	const keyBytes, clusterBytes = 10, 4 << 10
	cfg := Config{
		Dir: tb.TempDir(), MaxBytes: 64 << 30, MaxMemoryBytes: 64 << 10, ClusterBytes: clusterBytes, Manual: true,
		Size: func(string, []byte) int64 { return int64(clusterBytes / perCluster) },
	}
	empty := heapBytes()
	measure := func(s *Store) float64 {
		used := heapBytes() - empty
		if n := s.Stats().Objects; n != int64(objects) {
			tb.Fatalf("%d objects, want %d", n, objects)
		}
		must(tb, s.Close())
		return float64(used) / float64(objects)
	}
	s, err := Open(cfg)
	must(tb, err)
	for i := range objects {
		must(tb, s.Put(ctx, fmt.Sprintf("%0*d", keyBytes, i), coopcache.Object{}))
	}
	must(tb, s.Flush(ctx))
	filled = measure(s)
	timeOpen(func() { s, err = Open(cfg) })
	must(tb, err)
	return filled, measure(s)
}

func TestIndexTakesAtMost32BytesAnObject(t *testing.T) {
	if testing.Short() {
		t.Skip("fills a store; skipped under -short")
	}
	filled, opened := measureIndex(t, 400_000, 8, func(open func()) { open() })
	t.Logf("%.1f bytes an object when filled, %.1f when opened", filled, opened)
	if max(filled, opened) > 32 {
		t.Error("want at most 32")
	}
}

// BenchmarkIndex times Open at four million objects, and reports the index's size.
func BenchmarkIndex(b *testing.B) {
	for _, perCluster := range []int{8, 1} {
		b.Run(fmt.Sprint("objects-a-cluster=", perCluster), func(b *testing.B) {
			b.StopTimer()
			for range b.N {
				filled, opened := measureIndex(b, 4_000_000, perCluster, func(open func()) {
					b.StartTimer()
					open()
					b.StopTimer()
				})
				b.ReportMetric(filled, "filled-B/object")
				b.ReportMetric(opened, "opened-B/object")
			}
		})
	}
}
