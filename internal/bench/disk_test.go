//go:build linux

package bench

import (
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/sim/trace"
)

// A diskWorkload is a trace in which each object keeps its first size.
type diskWorkload struct {
	keys  []string
	sizes []int
	noise []byte // the values are cut from this
}

func newDiskWorkload(tb testing.TB, src trace.Source) *diskWorkload {
	w := &diskWorkload{noise: make([]byte, coopcache.MaxValueSize)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(w.noise)
	first := map[string]int{}
	for req, err := range trace.All(src) {
		if err != nil {
			tb.Fatal(err)
		}
		if _, seen := first[req.Key]; !seen {
			first[req.Key] = int(min(req.Size, coopcache.MaxValueSize))
		}
		w.keys, w.sizes = append(w.keys, req.Key), append(w.sizes, first[req.Key])
	}
	return w
}

// replay opens a store in dir, gets each object, puts it on a miss, and closes
// the store. It returns the hits.
func (w *diskWorkload) replay(tb testing.TB, peer diskPeer, dir string) (hits int) {
	ctx := context.Background()
	s, err := peer.open(dir)
	if err != nil {
		tb.Fatal(err)
	}
	for i, key := range w.keys {
		obj, err := s.Get(ctx, key)
		if errors.Is(err, coopcache.ErrNotFound) {
			err = s.Put(ctx, key, coopcache.Object{Value: slices.Clip(w.noise[:w.sizes[i]])})
		} else if hits++; err == nil && len(obj.Value) != w.sizes[i] {
			tb.Fatalf("%s gave %d bytes for %s, want %d", peer.name, len(obj.Value), key, w.sizes[i])
		}
		if err != nil {
			tb.Fatal(err)
		}
	}
	if err := s.Close(); err != nil {
		tb.Fatal(err)
	}
	return hits
}

// eachFile calls do with a descriptor of every file below dir.
func eachFile(tb testing.TB, dir string, do func(fd int) error) {
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		return withDescriptor(path, do)
	})
	if err != nil {
		tb.Fatal(err)
	}
}

func withDescriptor(path string, do func(fd int) error) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return do(int(f.Fd()))
}

// timeReplay replays the workload, and waits until the device has all that was
// written. Otherwise a store that leaves its writes in the page cache would
// leave their cost to whoever runs next.
func (w *diskWorkload) timeReplay(b *testing.B, peer diskPeer, dir string) {
	if b.N != 1 {
		b.Fatal("a replay changes the directory: run with -benchtime 1x")
	}
	var before, after unix.Rusage
	err := errors.Join(withDescriptor(dir, unix.Syncfs), unix.Getrusage(unix.RUSAGE_SELF, &before))
	b.ResetTimer()
	hits := w.replay(b, peer, dir)
	closed := b.Elapsed()
	err = errors.Join(err, withDescriptor(dir, unix.Syncfs), unix.Getrusage(unix.RUSAGE_SELF, &after))
	b.StopTimer()
	if err != nil {
		b.Fatal(err)
	}
	const blocksPerMiB = 2048
	b.ReportMetric(float64(len(w.keys))/b.Elapsed().Seconds(), "req/s")
	b.ReportMetric(float64(len(w.keys))/closed.Seconds(), "req/s-before-sync")
	b.ReportMetric(float64(hits), "hits")
	b.ReportMetric(float64(after.Inblock-before.Inblock)/blocksPerMiB, "device-MiB-read")
	b.ReportMetric(float64(after.Oublock-before.Oublock)/blocksPerMiB, "device-MiB-written")
}

// BenchmarkDiskBU replays the BU trace three times on real files: into an empty
// directory, again with the files in the page cache, and again with them
// dropped from it. Run it with -benchtime 1x.
func BenchmarkDiskBU(b *testing.B) {
	src, err := trace.Open(testenv.Trace(b, "bu-1995.squid.gz"), trace.Config{})
	if err != nil {
		b.Fatal(err)
	}
	defer src.Close()
	w := newDiskWorkload(b, src)
	for _, peer := range diskPeers {
		b.Run(peer.name, func(b *testing.B) {
			dir := b.TempDir()
			b.Run("empty", func(b *testing.B) { w.timeReplay(b, peer, dir) })
			b.Run("warm", func(b *testing.B) { w.timeReplay(b, peer, dir) })
			b.Run("cold", func(b *testing.B) {
				eachFile(b, dir, func(fd int) error { return unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) })
				w.timeReplay(b, peer, dir)
			})
		})
	}
}

// The comparison is fair only if no store gains by forgetting.
func TestDiskPeersKeepEveryObject(t *testing.T) {
	src, err := trace.Generate(trace.Model{Requests: 1000, Objects: 300, Size: 2000, SizeSpread: 1})
	if err != nil {
		t.Fatal(err)
	}
	w := newDiskWorkload(t, src)
	for _, peer := range diskPeers {
		dir := t.TempDir()
		w.replay(t, peer, dir)
		if hits := w.replay(t, peer, dir); hits != len(w.keys) {
			t.Errorf("%s: %d hits in %d requests after a restart", peer.name, hits, len(w.keys))
		}
	}
}
