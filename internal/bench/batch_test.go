package bench

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache/typed"
)

const (
	batchKeys      = 100
	batchValueSize = 200
)

// BenchmarkRemoteBatch reads 100 keys of 200 bytes from another process. Each caller reads
// its own 100 again and again: with GetMany, or with a goroutine for each key. The figures
// are medians over short turns, as in BenchmarkRemoteHit.
func BenchmarkRemoteBatch(b *testing.B) {
	for _, callers := range []int{1, 4} {
		b.Run(fmt.Sprint("callers=", callers), func(b *testing.B) { compareBatches(b, callers) })
	}
}

func compareBatches(b *testing.B, callers int) {
	var loads atomic.Int64
	ctx, s := context.Background(), remoteSetup{library: "coopcache", size: batchValueSize, group: fmt.Sprint("remote", remoteGroups.Add(1))}
	addr := startRemoteOwner(b, s)
	values, err := typed.New(typed.Config[[]byte]{Cache: remoteClient(b, s, addr), Name: "values", Load: func(context.Context, string) ([]byte, error) {
		loads.Add(1)
		return make([]byte, s.size), nil
	}})
	remoteCheck(b, err)
	batch := func(keys []string) (bytes int, err error) {
		found, err := values.GetMany(ctx, keys)
		for _, v := range found {
			bytes += len(v)
		}
		return bytes, err
	}
	get := func(key string) (int, error) {
		v, err := values.Get(ctx, key)
		return len(v), err
	}
	fetch := coopcacheReader(b, s, addr, &loads)
	s.library = "groupcache"
	rivals := []struct {
		name string
		read remoteReader
	}{{"Get", get}, {"Fetch", fetch}, {"groupcache", groupcacheReader(b, s, startRemoteOwner(b, s), &loads)}}
	for _, r := range rivals {
		batchTurn(b, callers, concurrently(r.read))
	}
	loads.Store(0)

	figures := map[string][]float64{}
	for b.Loop() {
		ours := batchTurn(b, callers, batch)
		figures["keys/s"] = append(figures["keys/s"], ours)
		for _, r := range rivals {
			theirs := batchTurn(b, callers, concurrently(r.read))
			figures[r.name+"-keys/s"] = append(figures[r.name+"-keys/s"], theirs)
			figures["x-"+r.name] = append(figures["x-"+r.name], ours/theirs)
		}
	}
	if loads.Load() != 0 {
		b.Fatalf("%d reads were not remote hits", loads.Load())
	}
	b.ReportMetric(0, "ns/op")
	for unit, values := range figures {
		slices.Sort(values)
		b.ReportMetric(values[len(values)/2], unit)
	}
}

// A batchReader returns the size of all the keys' values.
type batchReader func(keys []string) (bytes int, err error)

func concurrently(read remoteReader) batchReader {
	return func(keys []string) (int, error) {
		var bytes atomic.Int64
		var failure atomic.Pointer[error]
		var wg sync.WaitGroup
		for _, key := range keys {
			wg.Go(func() {
				n, err := read(key)
				if bytes.Add(int64(n)); err != nil {
					failure.Store(new(err))
				}
			})
		}
		wg.Wait()
		if err := failure.Load(); err != nil {
			return 0, *err
		}
		return int(bytes.Load()), nil
	}
}

// batchTurn reads for a fifth of a second.
func batchTurn(b *testing.B, callers int, read batchReader) (keysPerSecond float64) {
	var done atomic.Int64
	var wg sync.WaitGroup
	start := time.Now()
	for caller := range callers {
		wg.Go(func() {
			keys := make([]string, batchKeys)
			for i := range keys {
				keys[i] = fmt.Sprintf("object-%02d-%04d", caller, i)
			}
			for first := true; first || time.Since(start) < 200*time.Millisecond; first = false {
				if got, err := read(keys); got != batchKeys*batchValueSize || err != nil {
					b.Errorf("read %d bytes: %v", got, err)
					return
				}
				done.Add(batchKeys)
			}
		})
	}
	wg.Wait()
	if b.Failed() {
		b.FailNow()
	}
	return float64(done.Load()) / time.Since(start).Seconds()
}
