package disk

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/pinned"
	"github.com/coopcache/coopcache/internal/vclock"
)

const (
	bornKey, headKey = pinned.Prefix + "born", pinned.Prefix + "head"
	listPageBytes    = 5000
)

func listPage(i int) string { return fmt.Sprint(pinned.Prefix, "page/", i) }

// putList writes as the HTTP cache's list of purges does.
func putList(t *testing.T, s *Store, pages int) {
	t.Helper()
	put(t, s, bornKey, 8)
	for i := range pages {
		put(t, s, listPage(i), listPageBytes)
		must(t, s.Delete(ctx, headKey))
		put(t, s, headKey, listPageBytes)
	}
}

// wantList looks for the list, and its pages from one number up to another, as a power loss would leave them.
func wantList(t *testing.T, dir *faultDir, cfg Config, from, to int) {
	t.Helper()
	s := openOn(t, dir.afterPowerLoss(nil), cfg)
	sizes := map[string]int{bornKey: 8, headKey: listPageBytes}
	for i := from; i < to; i++ {
		sizes[listPage(i)] = listPageBytes
	}
	for key, size := range sizes {
		if tierOf(t, s, key, size) == "" {
			t.Fatalf("%q is lost", key)
		}
	}
	must(t, checkInvariants(s))
	must(t, s.Close())
}

func TestPinnedObjectsLastThroughCleaningCrashesAndRestarts(t *testing.T) {
	for name, c := range map[string]struct {
		maxBytes          int64
		room, pages, kept int
		size              int
	}{
		"within the allowance":   {maxBytes: 1 << 20, pages: 30, kept: 30, size: 3000},
		"beyond the allowance":   {maxBytes: minDiskBytes, pages: 100, kept: 11, size: 3000},
		"among huge objects":     {maxBytes: minDiskBytes, pages: 100, kept: 11, size: 130_000},
		"on a full file system":  {room: 1 << 20, pages: 30, kept: 30, size: 3000},
		"with no room for pages": {room: 400 << 10, pages: 200, kept: 11, size: 3000},
	} {
		t.Run(name, func(t *testing.T) {
			dir := newFaultDir()
			dir.room = c.room
			s := openOn(t, dir, Config{MaxBytes: c.maxBytes, MaxMemoryBytes: 32 << 10, Manual: true})
			putList(t, s, c.pages)
			n := 100_000/c.size + 1
			for i := range 30 {
				wantList(t, dir, s.cfg, c.pages-c.kept, c.pages)
				putPages(t, s, i*n, (i+1)*n, c.size)
				must(t, checkInvariants(s))
				if i%12 == 11 {
					s = reopened(t, s)
				}
			}
			if st := s.Stats(); st.Bytes > s.cfg.MaxBytes || st.Evictions == 0 {
				t.Errorf("the disk is over its limit, or was never cleaned: %+v", st)
			}
			wantAll(t, s, 30*n-1, 30*n, c.size)
		})
	}
}

func TestPinnedObjectsLastWhenTheDiskShrinks(t *testing.T) {
	dir := newFaultDir()
	s := openOn(t, dir, Config{MaxBytes: 8 << 20, Manual: true})
	putPages(t, s, 0, 4000, 500) // so that the list gets slots that a small index has not
	must(t, s.Flush(ctx))
	putList(t, s, 20)
	must(t, s.Close())
	cfg := Config{MaxBytes: 1 << 20, Manual: true}
	must(t, openOn(t, dir, cfg).Close())
	wantList(t, dir, cfg, 0, 20)
}

func TestCleanerStopsWhenOnlyPinnedObjectsAreLeft(t *testing.T) {
	dir := newFaultDir()
	s := openOn(t, dir, Config{MaxBytes: minDiskBytes, Manual: true})
	putList(t, s, 20)
	if s.makeRoom(minDiskBytes*7/8, 1) {
		t.Error("room was made that only the pinned objects could give")
	}
	wantList(t, dir, s.cfg, 9, 20)
}

func TestPinnedObjectWaitsInMemoryForADiskWithRoom(t *testing.T) {
	dir, clock := newFaultDir(), vclock.New(time.Unix(1e9, 0))
	s := openOn(t, dir, Config{MaxMemoryBytes: 32 << 10, Clock: clock, Manual: true})
	dir.room = 1
	putList(t, s, 3)
	putPages(t, s, 0, 100, 3000)
	dir.room = 0
	clock.Advance(fullInterval)
	must(t, s.Flush(ctx))
	wantList(t, dir, s.cfg, 0, 3)
}

func TestPinnedObjectCanBeDeletedAndExpires(t *testing.T) {
	dir, clock := newFaultDir(), vclock.New(time.Unix(1e9, 0))
	s := openOn(t, dir, Config{MaxBytes: minDiskBytes, MaxMemoryBytes: 32 << 10, Clock: clock, Manual: true})
	put(t, s, bornKey, 8)
	must(t, s.Put(ctx, headKey, coopcache.Object{Expires: clock.Now().Add(time.Second)}))
	must(t, s.Delete(ctx, bornKey))
	clock.Advance(time.Second)
	putPages(t, s, 0, 300, 3000)
	if s = reopened(t, s); s.Has(ctx, bornKey) || s.index.pins.Len() > 0 {
		t.Errorf("%d objects are still pinned", s.index.pins.Len())
	}
}

func TestPinnedPutIsDurableWhileOthersFillTheDisk(t *testing.T) {
	dir := newFaultDir()
	s := openOn(t, dir, Config{MaxBytes: 512 << 10, MaxMemoryBytes: 32 << 10})
	putList(t, s, 10)
	var flood sync.WaitGroup
	defer flood.Wait()
	stop := make(chan struct{})
	defer close(stop)
	flood.Go(func() {
		for i := 0; ; i++ {
			select {
			case <-stop:
				return
			default:
				_ = s.Put(ctx, pageKey(i), coopcache.Object{Value: make([]byte, 8000)})
			}
		}
	})
	for rounds := 0; rounds < 50 || s.Stats().Evictions < 500; rounds++ {
		put(t, s, headKey, listPageBytes)
		wantList(t, dir, Config{Manual: true}, 0, 10)
	}
}

// The first release groups a pinned key like any other, and gives its slot no mark.
func TestPinnedObjectInASharedClusterIsMarkedOnceItIsRead(t *testing.T) {
	dir := newFaultDir()
	s := openOn(t, dir, Config{MaxBytes: minDiskBytes, MaxMemoryBytes: 32 << 10, Manual: true})
	var group []*item
	for key, size := range map[string]int{bornKey: 8, headKey: listPageBytes} {
		group = append(group, s.newItem(record{key: key, value: valueOf(key, size), version: 1}))
	}
	at := s.appendCluster(group)
	for _, it := range group {
		s.index.point(it.hash, at, it.size)
	}
	s = reopened(t, s)
	tierOf(t, s, headKey, listPageBytes)
	s = reopened(t, s)
	putPages(t, s, 0, 500, 3000)
	wantList(t, dir, s.cfg, 0, 0)
}
