package disk

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"syscall"
	"testing"

	"go.uber.org/goleak"

	"github.com/coopcache/coopcache"
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(victimDirVariable); dir != "" {
		runVictim(dir)
	}
	goleak.VerifyTestMain(m)
}

var (
	ctx           = context.Background()
	errFull error = syscall.ENOSPC
	quiet         = slog.New(slog.DiscardHandler)
)

func tryOpen(dir *faultDir, cfg Config) (*Store, error) {
	cfg.InMemory, cfg.Logger, cfg.Seed = true, cmp.Or(cfg.Logger, quiet), cmp.Or(cfg.Seed, 1)
	cfg, err := cfg.resolve()
	if err != nil {
		return nil, err
	}
	return open(cfg, dir)
}

// openOn opens a store on dir, or on cfg.Dir if dir is nil, until the test ends.
func openOn(t testing.TB, dir *faultDir, cfg Config) (s *Store) {
	t.Helper()
	var err error
	if dir == nil {
		s, err = Open(cfg)
	} else {
		s, err = tryOpen(dir, cfg)
	}
	must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// pageKey names the i-th object of a site with ten objects in each directory.
func pageKey(i int) string { return fmt.Sprintf("http://h%d.example/d%d/%d.gif", i/100, i/10, i) }

// valueOf returns bytes that tell whose they are.
func valueOf(key string, size int) []byte {
	return bytes.Repeat([]byte(key+"|"), size/(len(key)+1)+1)[:size]
}

func put(t testing.TB, s *Store, key string, size int) {
	t.Helper()
	must(t, s.Put(ctx, key, coopcache.Object{Value: valueOf(key, size)}))
}

// putPages puts the objects from pageKey(from) up to, but without, pageKey(to).
func putPages(t testing.TB, s *Store, from, to, size int) {
	t.Helper()
	for i := from; i < to; i++ {
		put(t, s, pageKey(i), size)
	}
}

// tierOf returns who answered, or "" for a miss. It fails the test on wrong bytes.
func tierOf(t testing.TB, s *Store, key string, size int) coopcache.Tier {
	t.Helper()
	obj, err := s.Get(ctx, key)
	if errors.Is(err, coopcache.ErrNotFound) {
		return ""
	}
	must(t, err)
	if !bytes.Equal(obj.Value, valueOf(key, size)) {
		t.Fatalf("Get(%q) gave %d wrong bytes: %.60q", key, len(obj.Value), obj.Value)
	}
	return obj.Tier
}

// missing returns the numbers of the pages that miss.
func missing(t testing.TB, s *Store, from, to, size int) (misses []int) {
	t.Helper()
	for i := from; i < to; i++ {
		if tierOf(t, s, pageKey(i), size) == "" {
			misses = append(misses, i)
		}
	}
	return misses
}

func wantAll(t testing.TB, s *Store, from, to, size int) {
	t.Helper()
	if misses := missing(t, s, from, to, size); len(misses) > 0 {
		t.Fatalf("%d of %d objects miss, from number %d", len(misses), to-from, misses[0])
	}
}

// checkInvariants recounts what an idle store keeps count of.
func checkInvariants(s *Store) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return errors.Join(checkIndex(&s.index), checkBuffer(s))
}

func checkIndex(x *index) error {
	live := map[uint32]int64{}
	var objects, taken int
	for slot := range x.slots {
		e := x.entry(slot)
		if e.bits&flagTaken == 0 {
			continue
		}
		taken++
		if _, found := x.find(e.hash()); found != slot {
			return fmt.Errorf("the hash of slot %d leads to slot %d", slot, found)
		}
		if e.live() {
			if g := x.segments[e.at.segment]; g == nil || !slices.Contains(g.bounds, e.at.offset) {
				return fmt.Errorf("slot %d leads to no cluster: %v", slot, e.at)
			}
			live[e.at.segment] += e.size()
			objects++
		}
	}
	for _, g := range x.byAge {
		if g.live != live[g.number] {
			return fmt.Errorf("segment %d counts %d live bytes and has %d", g.number, g.live, live[g.number])
		}
	}
	if taken != x.taken || int64(objects) != x.objects {
		return fmt.Errorf("%d entries and %d objects, counted as %d and %d", taken, objects, x.taken, x.objects)
	}
	return nil
}

func checkBuffer(s *Store) error {
	b := s.buffer
	var size int64
	var unwritten int
	for hash, it := range b.items {
		if at := s.index.locate(hash); at != it.home {
			return fmt.Errorf("%q has its home at %v, and its entry says %v", it.key, it.home, at)
		}
		if it.home == nowhere {
			unwritten++
		}
		switch pinned := it.part == &b.pinned; {
		case pinned != s.index.pins.Has(hash):
			return fmt.Errorf("%q is in only one of the pinned part and the set of pins", it.key)
		case pinned:
		case it.part != nil:
			size += b.weigh(it)
		case !it.queued:
			return fmt.Errorf("%q is in no part and not queued", it.key)
		}
	}
	if size != b.size() || size > b.limit || unwritten != b.unwritten.len {
		return fmt.Errorf("buffer of %d bytes and %d unwritten, counted as %d and %d, limit %d",
			size, unwritten, b.size(), b.unwritten.len, b.limit)
	}
	return nil
}
