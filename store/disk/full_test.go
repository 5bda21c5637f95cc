package disk

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/internal/vclock"
)

func TestFileSystemFarSmallerThanMaxBytesGoesOnCachingAndKeepsItsIndex(t *testing.T) {
	// The default MaxBytes has segments of 32 MiB.
	for _, c := range []struct{ room, size, objects, kept int }{
		{room: 2 << 20, size: 2000, objects: 4000, kept: 100},
		{room: 2 << 20, size: 100_000, objects: 100, kept: 2},
		{room: 300 << 10, size: 500, objects: 2000, kept: 20},
		{room: 1 << 20, size: 0, objects: 40_000, kept: 200}, // the index is larger than the objects
	} {
		t.Run(fmt.Sprintf("%d bytes for objects of %d", c.room, c.size), func(t *testing.T) {
			if testing.Short() && c.size == 0 {
				t.Skip("puts many objects; skipped under -short")
			}
			dir, clock := newFaultDir(), vclock.New(time.Unix(1e9, 0))
			dir.room = c.room
			s := openOn(t, dir, Config{MaxMemoryBytes: 256 << 10, Clock: clock, Manual: true})
			for round := range 4 {
				end := (round + 1) * c.objects
				putPages(t, s, end-c.objects, end, c.size)
				must(t, s.Flush(ctx))
				must(t, checkInvariants(s))
				wantAll(t, openOn(t, dir.afterPowerLoss(nil), s.cfg), end-c.kept, end, c.size)
				if st := s.Stats(); st.Bytes < int64(c.room)/2 {
					t.Fatalf("round %d: under half of the room is used: %+v", round, st)
				}
				if clock.Advance(fullInterval); round == 2 {
					s = reopened(t, s)
				}
				must(t, s.Flush(ctx))
			}
		})
	}
}

func TestFirstRefusalCostsOnlyAPartOfTheStore(t *testing.T) {
	dir := newFaultDir()
	dir.room = 4 << 20
	s := openOn(t, dir, Config{MaxMemoryBytes: 64 << 10, Manual: true})
	n := 0
	for ; s.Stats().WriteErrors == 0; n++ {
		put(t, s, pageKey(n), 2000)
	}
	if lost := n - int(reopened(t, s).Stats().Objects); lost > n/5 {
		t.Errorf("%d of %d objects were lost", lost, n)
	}
}

func TestStoreGrowsAgainOnceThereIsRoom(t *testing.T) {
	dir, clock := newFaultDir(), vclock.New(time.Unix(1e9, 0))
	dir.room = 1 << 20
	s := openOn(t, dir, Config{MaxMemoryBytes: 64 << 10, Clock: clock, Manual: true})
	putPages(t, s, 0, 1000, 2000)
	dir.room = 0
	clock.Advance(fullInterval)
	s.Step(ctx)
	putPages(t, s, 1000, 3000, 2000)
	wantAll(t, reopened(t, s), 1000, 3000, 2000)
}

func TestStoreShrinksWhenAnotherProgramTakesItsRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := newFaultDir()
		s := openOn(t, dir, Config{MaxBytes: 64 << 20, MaxMemoryBytes: 256 << 10})
		written := 0
		for _, room := range []int{8 << 20, 2 << 20, 1, 2 << 20} {
			dir.mu.Lock()
			dir.room = room
			dir.mu.Unlock()
			for range 16 { // flushes, which last over a fullInterval
				putPages(t, s, written, written+100, 5000)
				written += 100
				time.Sleep(s.cfg.FlushInterval)
				synctest.Wait()
			}
			if room > 1 {
				wantAll(t, openOn(t, dir.afterPowerLoss(nil), Config{Manual: true}), written-20, written, 5000)
			}
		}
	})
}
