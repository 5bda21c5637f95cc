package disk

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vclock"
)

var groupings = []Grouping{Static, Dynamic, Ungrouped}

// reopened closes s and opens its directory again, with nothing in memory.
func reopened(t testing.TB, s *Store) *Store {
	t.Helper()
	must(t, s.Close())
	dir, _ := s.dir.(*faultDir)
	return openOn(t, dir, s.cfg)
}

func TestConfigErrorsNameTheField(t *testing.T) {
	for field, cfg := range map[string]Config{
		"Dir is empty":   {},
		"InMemory":       {Dir: "x", InMemory: true},
		"MaxBytes":       {InMemory: true, MaxBytes: 1000},
		"MaxMemoryBytes": {InMemory: true, MaxMemoryBytes: -1},
		"ClusterBytes":   {InMemory: true, ClusterBytes: 2 << 20},
		"Grouping":       {InMemory: true, Grouping: "best"},
		"FlushInterval":  {InMemory: true, FlushInterval: -1},
	} {
		if _, err := Open(cfg); !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), field) {
			t.Errorf("%s: %v", field, err)
		}
	}
}

func TestEveryObjectHitsAfterACleanStop(t *testing.T) {
	for _, grouping := range groupings {
		s := openOn(t, nil, Config{Dir: t.TempDir(), MaxMemoryBytes: 256 << 10, Grouping: grouping})
		putPages(t, s, 0, 1000, 3000)
		wantAll(t, s, 0, 1000, 3000)
		s = reopened(t, s)
		if n := s.Stats().Objects; n != 1000 {
			t.Errorf("%s: %d objects after the restart, want 1000", grouping, n)
		}
		wantAll(t, s, 0, 1000, 3000)
	}
}

func TestFullStoreKeepsItsKeysOverACleanStop(t *testing.T) {
	s := openOn(t, newFaultDir(), Config{MaxBytes: 1 << 20, MaxMemoryBytes: 64 << 10, Manual: true})
	putPages(t, s, 0, 2000, 3000)
	must(t, s.Flush(ctx))
	before := slices.Sorted(s.Keys())
	if after := slices.Sorted(reopened(t, s).Keys()); len(before) < 200 || !slices.Equal(before, after) {
		t.Errorf("%d keys before the stop, and %d after", len(before), len(after))
	}
}

func TestOddKeysAndExtremeSizesSurviveARestart(t *testing.T) {
	sizes := map[string]int{
		"": 10, "empty": 0, "\x00\xff/\x01": 5, "cluster": 64 << 10, "lone": 300 << 10,
		strings.Repeat("/", coopcache.MaxKeySize): 1,
		strings.Repeat("k", coopcache.MaxKeySize): coopcache.MaxValueSize,
	}
	s := openOn(t, nil, Config{Dir: t.TempDir(), MaxMemoryBytes: 1 << 20})
	for key, size := range sizes {
		put(t, s, key, size)
	}
	if err := s.Put(ctx, "k", coopcache.Object{Value: make([]byte, coopcache.MaxValueSize+1)}); !errors.Is(err, coopcache.ErrTooLarge) {
		t.Errorf("Put of too large a value: %v", err)
	}
	s = reopened(t, s)
	for key, size := range sizes {
		if tierOf(t, s, key, size) == "" {
			t.Errorf("%.20q is lost", key)
		}
	}
}

func TestVersionAndExpiryAreKept(t *testing.T) {
	clock := vclock.New(time.Unix(1000, 0))
	s := openOn(t, newFaultDir(), Config{Clock: clock, Manual: true})
	expires := clock.Now().Add(time.Hour)
	must(t, s.Put(ctx, "copy", coopcache.Object{Version: 1 << 60, Expires: expires}))
	must(t, s.Put(ctx, "own", coopcache.Object{}))
	s = reopened(t, s)
	if obj, err := s.Get(ctx, "copy"); err != nil || obj.Version != 1<<60 || !obj.Expires.Equal(expires) {
		t.Errorf("copy: %+v, %v", obj, err)
	}
	if obj, err := s.Get(ctx, "own"); err != nil || obj.Version <= 1<<60 || !obj.Expires.IsZero() {
		t.Errorf("own: %+v, %v", obj, err)
	}
	clock.Advance(time.Hour)
	if keys := slices.Collect(s.Keys()); !slices.Equal(keys, []string{"own"}) || tierOf(t, s, "copy", 0) != "" {
		t.Errorf("the expired object is still there: %q", keys)
	}
}

func TestCallsAfterCloseFail(t *testing.T) {
	s := openOn(t, nil, Config{InMemory: true})
	put(t, s, "k", 1)
	must(t, errors.Join(s.Close(), s.Close()))
	_, err := s.Get(ctx, "k")
	for _, err := range []error{err, s.Put(ctx, "k", coopcache.Object{}), s.Delete(ctx, "k"), s.Flush(ctx)} {
		if !errors.Is(err, coopcache.ErrClosed) {
			t.Errorf("got %v, want ErrClosed", err)
		}
	}
}

func TestOnlyAKeyOnDiskCostsASync(t *testing.T) {
	dir := newFaultDir()
	s := openOn(t, dir, Config{MaxMemoryBytes: 64 << 10, Manual: true})
	cost := func(f func()) int {
		before := dir.count("sync")
		f()
		return dir.count("sync") - before
	}
	for _, c := range []struct {
		what  string
		syncs int
		do    func()
	}{
		{"Puts of new keys", 0, func() { putPages(t, s, 0, 500, 2000) }},
		{"Delete of an absent key", 0, func() { must(t, s.Delete(ctx, "absent")) }},
		{"Delete of an unwritten key", 0, func() { must(t, s.Delete(ctx, pageKey(499))) }},
		{"Delete of a key on disk", 1, func() { must(t, s.Delete(ctx, pageKey(0))) }},
		{"the same again", 0, func() { must(t, s.Delete(ctx, pageKey(0))) }},
		{"Put of a key on disk", 1, func() { put(t, s, pageKey(1), 10) }},
	} {
		if got := cost(c.do); got != c.syncs {
			t.Errorf("%s: %d syncs, want %d", c.what, got, c.syncs)
		}
	}
}

func TestNewObjectsAreFlushedOnTime(t *testing.T) {
	for _, manual := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			dir := newFaultDir()
			s := openOn(t, dir, Config{Manual: manual})
			put(t, s, "k", 10)
			for second := 1; second <= 5; second++ {
				time.Sleep(time.Second)
				if synctest.Wait(); manual {
					s.Step(ctx)
				}
				survives := tierOf(t, openOn(t, dir.afterPowerLoss(nil), Config{Manual: true}), "k", 10) != ""
				if survives != (second == 5) {
					t.Errorf("manual %v: after %d s the object survives a crash: %v", manual, second, survives)
				}
			}
		})
	}
}

// block makes calls of op wait until the returned function is called.
func block(dir *faultDir, ops ...string) (unblock func()) {
	gate := make(chan struct{})
	dir.setHook(func(op, _ string) error {
		if slices.Contains(ops, op) {
			<-gate
		}
		return nil
	})
	return func() { close(gate) }
}

func TestMemoryHitDoesNotWaitForTheDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := newFaultDir()
		s := openOn(t, dir, Config{})
		putPages(t, s, 0, 200, 1000)
		s = reopened(t, s)
		put(t, s, "hot", 10)

		defer block(dir, "read", "write", "sync", "create")()
		go func() { _, _ = s.Get(ctx, pageKey(0)) }()
		go func() { _ = s.Delete(ctx, pageKey(100)) }()
		go func() { _ = s.Flush(ctx) }()
		synctest.Wait()
		put(t, s, "new", 10)
		if tierOf(t, s, "hot", 10) != coopcache.TierMemory || tierOf(t, s, "absent", 0) != "" {
			t.Error("want a memory hit and a miss")
		}
	})
}

func TestConcurrentMissesShareOneRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := newFaultDir()
		s := openOn(t, dir, Config{})
		putPages(t, s, 0, 10, 1000)
		s = reopened(t, s)
		unblock := block(dir, "read")
		var wg sync.WaitGroup
		for i := range 10 {
			wg.Go(func() { _, _ = s.Get(ctx, pageKey(i)) })
		}
		synctest.Wait()
		unblock()
		wg.Wait()
		if st := s.Stats(); st.Reads != 1 || st.DiskHits != 10 {
			t.Errorf("%d reads for %d disk hits, want 1 for 10", st.Reads, st.DiskHits)
		}
	})
}

func TestSlowReadDoesNotUndoADelete(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := newFaultDir()
		s := openOn(t, dir, Config{})
		putPages(t, s, 0, 10, 1000)
		s = reopened(t, s)
		unblock := block(dir, "read")
		go func() { _, _ = s.Get(ctx, pageKey(0)) }()
		synctest.Wait()
		must(t, s.Delete(ctx, pageKey(1)))
		put(t, s, pageKey(2), 7)
		unblock()
		synctest.Wait()
		if tierOf(t, s, pageKey(1), 1000) != "" || tierOf(t, s, pageKey(2), 7) == "" {
			t.Error("the read brought back what was deleted or replaced")
		}
	})
}

func TestKeysWithOneHashAreNeverConfused(t *testing.T) {
	dir := newFaultDir()
	cfg := Config{MaxMemoryBytes: 8 << 10, Manual: true}
	s := openOn(t, dir, cfg)
	s.hashMask = 15
	rng := rand.New(rand.NewPCG(1, 2))
	sizes := map[string]int{} // no object has size 0, so any hit on a deleted key fails
	for i := range 3000 {
		key := pageKey(rng.IntN(40))
		switch rng.IntN(3) {
		case 0:
			sizes[key] = 500 + rng.IntN(500)
			put(t, s, key, sizes[key])
		case 1:
			tierOf(t, s, key, sizes[key])
		default:
			delete(sizes, key)
			must(t, s.Delete(ctx, key))
		}
		if i%100 == 0 {
			dir = dir.afterPowerLoss(rng)
			s = openOn(t, dir, cfg)
			s.hashMask = 15
		}
	}
	must(t, checkInvariants(s))
}

// Each goroutine has keys of its own, so it knows what it must read while the
// others make the store regroup, clean and flush.
func TestConcurrentCallersReadTheirOwnWrites(t *testing.T) {
	for _, grouping := range groupings {
		dir := newFaultDir()
		s := openOn(t, dir, Config{MaxBytes: 1 << 20, MaxMemoryBytes: 32 << 10, Grouping: grouping, FlushInterval: 5 * time.Millisecond})
		var wg sync.WaitGroup
		for worker := range 4 {
			wg.Go(func() {
				rng := rand.New(rand.NewPCG(uint64(worker), 3))
				values := map[string][]byte{}
				for i := range 800 {
					key := pageKey(rng.IntN(40)*4 + worker)
					var err error
					switch op := rng.IntN(10); {
					case op < 3:
						values[key] = valueOf(fmt.Sprint(key, i), 1+rng.IntN(4000))
						err = s.Put(ctx, key, coopcache.Object{Value: values[key]})
					case op < 4:
						delete(values, key)
						err = s.Delete(ctx, key)
					default:
						// The objects fill a third of the disk, so not even a miss is allowed.
						if obj, _ := s.Get(ctx, key); !bytes.Equal(obj.Value, values[key]) {
							err = fmt.Errorf("Get(%q) = %.40q, want %.40q", key, obj.Value, values[key])
						}
					}
					if err != nil {
						t.Errorf("%s: %v", grouping, err)
						return
					}
				}
			})
		}
		wg.Wait()
		must(t, errors.Join(s.Close(), checkInvariants(s)))
	}
}

func TestKeysListsEachKeyOnceWhileTheLoopUsesTheStore(t *testing.T) {
	list := func(seed uint64) (keys []string) {
		s := openOn(t, newFaultDir(), Config{MaxBytes: 2 << 20, MaxMemoryBytes: 64 << 10, Seed: seed, Manual: true})
		for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(500) {
			put(t, s, pageKey(i), 2000)
		}
		must(t, s.Delete(ctx, pageKey(7)))
		for key := range s.Keys() {
			keys = append(keys, key)
			tierOf(t, s, pageKey(len(keys)*37%500), 2000) // regroups, and so moves objects
		}
		return keys
	}
	keys := list(1)
	if distinct := slices.Compact(slices.Sorted(slices.Values(keys))); len(keys) != 499 || len(distinct) != 499 || slices.Contains(keys, pageKey(7)) {
		t.Errorf("%d keys, %d of them distinct, want the 499 that are left", len(keys), len(distinct))
	}
	if !slices.Equal(keys, list(2)) {
		t.Error("the order depends on the salt")
	}
}

func TestSmallValueDoesNotKeepALargeBuffer(t *testing.T) {
	s := openOn(t, nil, Config{InMemory: true})
	must(t, s.Put(ctx, "k", coopcache.Object{Value: make([]byte, 10, 1<<20)}))
	if obj, err := s.Get(ctx, "k"); err != nil || len(obj.Value) != 10 || cap(obj.Value) > 100 {
		t.Errorf("%d bytes of a buffer of %d, %v", len(obj.Value), cap(obj.Value), err)
	}
}
