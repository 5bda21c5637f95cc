package store_test

import (
	"context"
	"runtime"
	"runtime/debug"
	"strconv"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
)

// BenchmarkLongestPause fills a store with ten million objects that expire, lists
// them and deletes them, and reports the longest call of each kind. The collector
// is off, since its pauses are not the store's. It needs 3 GiB of memory.
func BenchmarkLongestPause(b *testing.B) {
	const objects = 10_000_000
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	ctx := context.Background()
	longest := func(unit string, call func(i int) (more bool, err error)) {
		var worst time.Duration
		for i, more := 0, true; more; i++ {
			var err error
			start := time.Now()
			if more, err = call(i); err != nil {
				b.Fatal(err)
			}
			worst = max(worst, time.Since(start))
		}
		b.ReportMetric(worst.Seconds()*1000, unit)
	}
	for b.Loop() {
		runtime.GC()
		cache, err := store.NewMemory(store.Config{MaxBytes: 8 << 30})
		if err != nil {
			b.Fatal(err)
		}
		obj := coopcache.Object{Value: make([]byte, 16), Expires: time.Now().Add(time.Hour)}
		longest("put-ms", func(i int) (bool, error) { return i+1 < objects, cache.Put(ctx, strconv.Itoa(i), obj) })
		if n := cache.Stats().Objects; n != objects {
			b.Fatalf("the store holds %d objects", n)
		}
		runtime.GC()
		var cursor coopcache.Cursor
		longest("list-ms", func(int) (more bool, err error) {
			_, cursor, err = cache.List(ctx, cursor, 256)
			return cursor != "", err
		})
		runtime.GC()
		longest("delete-ms", func(i int) (bool, error) { return i+1 < objects, cache.Delete(ctx, strconv.Itoa(i)) })
	}
}
