package disk

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vclock"
)

// listAll lists a store to the end, and calls between after each page.
func listAll(t testing.TB, s *Store, limit int, between func()) (all []coopcache.Info) {
	t.Helper()
	for cursor, more := coopcache.Cursor(""), true; more; more = cursor != "" {
		page, next, err := s.List(ctx, cursor, limit)
		if err != nil || len(page) > limit {
			t.Fatalf("List gave %d objects for a limit of %d: %v", len(page), limit, err)
		}
		all, cursor = append(all, page...), next
		between()
	}
	return all
}

func TestListAndInspectAgreeWithGet(t *testing.T) {
	for _, grouping := range groupings {
		clock := vclock.New(time.Unix(1e9, 0))
		s := openOn(t, newFaultDir(), Config{Grouping: grouping, Clock: clock, Manual: true})
		putPages(t, s, 0, 300, 500)
		must(t, s.Put(ctx, "expired", coopcache.Object{Expires: clock.Now().Add(time.Second)}))
		must(t, s.Put(ctx, "expires", coopcache.Object{Expires: clock.Now().Add(time.Hour)}))
		must(t, s.Flush(ctx))
		for i := range 30 {
			must(t, s.Delete(ctx, pageKey(i)))
		}
		s = reopened(t, s)
		putPages(t, s, 280, 320, 100) // only in memory
		clock.Advance(time.Minute)

		var all []coopcache.Info
		for _, limit := range []int{1, 7, 1000} {
			if all = listAll(t, s, limit, func() {}); len(all) != 291 {
				t.Fatalf("%s, limit %d: listed %d objects, want 291", grouping, limit, len(all))
			}
		}
		for _, key := range []string{"expired", pageKey(0)} {
			if _, err := s.Inspect(ctx, key); !errors.Is(err, coopcache.ErrNotFound) {
				t.Errorf("%s: Inspect(%q): %v", grouping, key, err)
			}
		}
		for _, listed := range all {
			info, err := s.Inspect(ctx, listed.Key)
			must(t, err)
			obj, err := s.Get(ctx, listed.Key)
			must(t, err)
			if want := (coopcache.Info{Key: listed.Key, Version: obj.Version, Expires: obj.Expires, Size: len(obj.Value)}); info != want || listed != want {
				t.Fatalf("%s: listed as %+v and inspected as %+v, want %+v", grouping, listed, info, want)
			}
		}
	}
}

func TestListAndInspectReadNoValueAndHasReadsNothing(t *testing.T) {
	const objects, size = 600, 20_000
	dir := newFaultDir()
	s := openOn(t, dir, Config{Grouping: Ungrouped, Manual: true})
	putPages(t, s, 0, objects, size)
	s = reopened(t, s)
	before, reads, readBytes := s.Stats(), dir.count("read"), dir.count("bytes read")
	for i := range 2 * objects {
		if s.Has(ctx, pageKey(i)) != (i < objects) || dir.count("read") != reads {
			t.Fatalf("Has(%q) is wrong, or read the disk", pageKey(i))
		}
	}
	for _, info := range listAll(t, s, 10_000, func() {
		if n := dir.count("read") - reads; n > readsPerPage {
			t.Errorf("a page took %d reads", n)
		}
		reads = dir.count("read")
	}) {
		_, err := s.Inspect(ctx, info.Key)
		must(t, err)
	}
	if n := dir.count("bytes read") - readBytes; n > 2*objects*listingGuess || s.Stats() != before {
		t.Errorf("read %d bytes, or changed the counts: %+v", n, s.Stats())
	}
}

func TestListFindsObjectsThatMoveMeanwhile(t *testing.T) {
	const objects = 1000
	for seed := range uint64(4) {
		rng := rand.New(rand.NewPCG(seed, 1))
		s := openOn(t, newFaultDir(), Config{MaxBytes: 4 << 20, MaxMemoryBytes: 256 << 10, Grouping: Dynamic, Manual: true})
		churn := func(requests int) {
			for range requests {
				tierOf(t, s, pageKey(rng.IntN(objects)), 1000)
			}
		}
		putPages(t, s, 0, objects, 1000)
		churn(4000)
		before, listed := s.Stats(), map[string]bool{}
		for _, info := range listAll(t, s, 20, func() { churn(15) }) {
			listed[info.Key] = true
		}
		if st := s.Stats(); len(listed) != objects || st.Evictions > 0 || st.CleanerReads == before.CleanerReads {
			t.Errorf("seed %d: listed %d of %d objects; want all, with cleaning and no eviction: %+v", seed, len(listed), objects, st)
		}
	}
}

func TestListEndsThoughTheWritesAreFaster(t *testing.T) {
	s := openOn(t, newFaultDir(), Config{MaxBytes: 1 << 20, MaxMemoryBytes: 64 << 10, Manual: true})
	putPages(t, s, 0, 100, 4000)
	written := 100
	listAll(t, s, 1, func() {
		if written += 10; written > 2000 {
			t.Fatal("the listing goes on after the disk has been written many times over")
		}
		putPages(t, s, written-10, written, 4000)
	})
}

func FuzzListCursor(f *testing.F) {
	s := openOn(f, newFaultDir(), Config{Manual: true})
	putPages(f, s, 0, 30, 10)
	must(f, s.Flush(ctx))
	putPages(f, s, 30, 40, 10)
	for _, limit := range []int{3, 15} {
		_, next, err := s.List(ctx, "", limit)
		must(f, err)
		f.Add(string(next))
	}
	f.Fuzz(func(t *testing.T, cursor string) {
		if page, _, err := s.List(ctx, coopcache.Cursor(cursor), 5); len(page) > 5 || err != nil && !errors.Is(err, coopcache.ErrCursor) {
			t.Errorf("List gave %v, %v", page, err)
		}
	})
}

// BenchmarkCatchUp gives what a restart can cost on real files, in multiples of Open.
func BenchmarkCatchUp(b *testing.B) {
	const objects, inspected = 2_000_000, 100_000
	key := func(i int) string { return fmt.Sprintf("http://example.com/d%d/%d", i/1000, i) }
	cfg := Config{Dir: b.TempDir(), MaxBytes: 4 << 30, Manual: true}
	s := openOn(b, nil, cfg)
	for i := range objects {
		must(b, s.Put(ctx, key(i), coopcache.Object{Value: make([]byte, 200)}))
	}
	for b.Loop() {
		must(b, s.Close())
		start := time.Now()
		s = openOn(b, nil, cfg)
		opening := time.Since(start)
		b.ReportMetric(opening.Seconds(), "open-s")

		start = time.Now()
		listed, longest := 0, time.Duration(0)
		for cursor, more := coopcache.Cursor(""), true; more; more = cursor != "" {
			pageStart := time.Now()
			page, next, err := s.List(ctx, cursor, 4096)
			must(b, err)
			listed, cursor, longest = listed+len(page), next, max(longest, time.Since(pageStart))
		}
		b.ReportMetric(float64(time.Since(start))/float64(opening), "list/open")
		b.ReportMetric(longest.Seconds()*1000, "longest-page-ms")

		start = time.Now()
		for i := range objects {
			if !s.Has(ctx, key(i)) || listed != objects {
				b.Fatalf("%d objects were listed, or %q is missing", listed, key(i))
			}
		}
		b.ReportMetric(float64(time.Since(start))/float64(opening), "has/open")

		start = time.Now()
		for range inspected {
			_, err := s.Inspect(ctx, key(rand.IntN(objects)))
			must(b, err)
		}
		b.ReportMetric(float64(time.Since(start).Microseconds())/inspected, "inspect-µs")
	}
}
