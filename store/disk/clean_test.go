package disk

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
)

func TestFilesStayWithinMaxBytes(t *testing.T) {
	for _, maxSize := range []int{2, 5000, 400 << 10} {
		dir := newFaultDir()
		s := openOn(t, dir, Config{MaxBytes: 512 << 10, MaxMemoryBytes: 32 << 10, Manual: true})
		dir.setHook(func(string, string) error {
			if size := dir.size(); size > 512<<10 {
				t.Fatalf("objects up to %d bytes: the files take %d", maxSize, size)
			}
			return nil
		})
		rng := rand.New(rand.NewPCG(1, 1))
		sizes := make([]int, min(4500, 3<<20/maxSize*2))
		for i := range sizes {
			sizes[i] = rng.IntN(maxSize)
			put(t, s, fmt.Sprint(i), sizes[i])
			old := max(i-rng.IntN(200), 0)
			tierOf(t, s, fmt.Sprint(old), sizes[old])
		}
		must(t, checkInvariants(s))
		if st := s.Stats(); st.Evictions == 0 || st.Objects == 0 {
			t.Errorf("objects up to %d bytes: want a full disk: %+v", maxSize, st)
		}
	}
}

func TestEvictionKeepsWhatIsInUse(t *testing.T) {
	// The objects in use fill whole segments, or lie scattered among others.
	for _, stride := range []int{1, 4} {
		s := openOn(t, newFaultDir(), Config{MaxBytes: 2 << 20, MaxMemoryBytes: 64 << 10, Grouping: Ungrouped, Manual: true})
		putPages(t, s, 0, 600, 2000)
		for round := 6; round < 40; round++ {
			for i := 0; i < 150*stride; i += stride {
				if tierOf(t, s, pageKey(i), 2000) == "" {
					t.Fatalf("stride %d, round %d: object %d was evicted", stride, round, i)
				}
			}
			putPages(t, s, 100*round, 100*round+100, 2000)
		}
		if len(missing(t, s, 600, 1000, 2000)) != 400 {
			t.Errorf("stride %d: old objects that nobody read are still there", stride)
		}
	}
}

func TestHolesAreReclaimedBeforeAnythingIsEvicted(t *testing.T) {
	if testing.Short() {
		t.Skip("rewrites the disk several times; skipped under -short")
	}
	s := openOn(t, newFaultDir(), Config{MaxBytes: 8 << 20, MaxMemoryBytes: 64 << 10, Manual: true})
	const objects = 1250 // 60% of the disk
	putPages(t, s, 0, objects, 4000)
	rng := rand.New(rand.NewPCG(1, 1))
	for range 3 * objects {
		put(t, s, pageKey(rng.IntN(objects)), 4000)
	}
	if st := s.Stats(); st.CleanerReads == 0 || st.Evictions != 0 {
		t.Errorf("want cleaning and no eviction: %+v", st)
	}
	wantAll(t, s, 0, objects, 4000)
}

func TestRestartsDoNotPileUpFiles(t *testing.T) {
	dir := newFaultDir()
	s := openOn(t, dir, Config{MaxBytes: 1 << 20, Manual: true})
	for i := range 100 {
		put(t, s, pageKey(i), 100)
		s = reopened(t, s)
	}
	wantAll(t, s, 0, 100, 100)
	if len(dir.files) > 21 {
		t.Errorf("%d files", len(dir.files))
	}
}

func TestLowerMaxBytesShrinksTheDirectory(t *testing.T) {
	dir := newFaultDir()
	s := openOn(t, dir, Config{MaxBytes: 4 << 20, Manual: true})
	putPages(t, s, 0, 1000, 3000)
	must(t, s.Close())
	s = openOn(t, dir, Config{MaxBytes: 1 << 20, Manual: true})
	if dir.size() > 1<<20 {
		t.Errorf("the files take %d bytes", dir.size())
	}
	wantAll(t, s, 900, 1000, 3000)
}

func TestHugeMaxBytesNeedsNoCleaning(t *testing.T) {
	for _, maxBytes := range []int64{1 << 62, math.MaxInt64} {
		s := openOn(t, newFaultDir(), Config{MaxBytes: maxBytes, Manual: true})
		for i := range 5 {
			putPages(t, s, 20*i, 20*(i+1), 100)
			must(t, s.Flush(ctx))
			if st := s.Stats(); st.CleanerReads > 0 || st.Evictions > 0 {
				t.Fatalf("MaxBytes %d, run %d: %+v", maxBytes, i+1, st)
			}
			s = reopened(t, s)
		}
		wantAll(t, s, 0, 100, 100)
	}
}

func TestObjectsThatWeighLessThanTheirBytesAreNotCopiedForEver(t *testing.T) {
	const objects = 200
	dir := newFaultDir()
	s := openOn(t, dir, Config{MaxBytes: minDiskBytes, Grouping: Ungrouped, Size: func(string, []byte) int64 { return 1 }, Manual: true})
	dir.setHook(func(op, _ string) error {
		if op == "write" && dir.count(op) > 10*objects {
			return errors.New("too many writes")
		}
		return nil
	})
	putPages(t, s, 0, objects, 4000)
	must(t, s.Flush(ctx))
	wantAll(t, s, 0, objects, 4000)
}
