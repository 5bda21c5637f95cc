package disk

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/coopcache/coopcache"
)

var errCrashed = errors.New("the machine is down")

// A crashRun drives one directory through lives that end badly.
type crashRun struct {
	t   *testing.T
	rng *rand.Rand
	dir *faultDir

	// allowed holds the values that a key may give: that of its latest
	// acknowledged write, and of those that failed since.
	allowed map[string][]string
	writes  int
	hits    int // just after a crash
}

const crashKeys = 150

// crashKey names a key of a run. One in ten is pinned.
func crashKey(i int) string {
	if i%10 == 0 {
		return listPage(i)
	}
	return pageKey(i)
}

func (r *crashRun) config() Config {
	return Config{
		MaxBytes:       minDiskBytes << r.rng.IntN(2),
		MaxMemoryBytes: 4 << 10 << r.rng.IntN(5),
		ClusterBytes:   4 << 10 << r.rng.IntN(3),
		Grouping:       []Grouping{Static, Dynamic, Ungrouped}[r.rng.IntN(3)],
		Manual:         true,
	}
}

func (r *crashRun) check(s *Store, key string) (hit bool) {
	obj, err := s.Get(ctx, key)
	if errors.Is(err, coopcache.ErrNotFound) {
		return false
	}
	must(r.t, err)
	if !slices.Contains(r.allowed[key], string(obj.Value)) {
		r.t.Fatalf("Get(%q) = %.60q, want a miss or one of %.60q", key, obj.Value, r.allowed[key])
	}
	return true
}

func (r *crashRun) step(s *Store) {
	key := crashKey(r.rng.IntN(crashKeys))
	switch op := r.rng.IntN(100); {
	case op < 50:
		r.writes++
		value := valueOf(fmt.Sprint(key, "#", r.writes), 50+r.rng.IntN(60<<r.rng.IntN(9)))
		if s.Put(ctx, key, coopcache.Object{Value: value}) == nil {
			r.allowed[key] = nil
		}
		r.allowed[key] = append(r.allowed[key], string(value))
	case op < 62:
		if s.Delete(ctx, key) == nil {
			r.allowed[key] = nil
		}
	case op < 64:
		_ = s.Flush(ctx)
	default:
		r.check(s, key)
	}
}

// live runs a store until the disk stops at a random call, which may be inside
// Open or Close. In some lives the disk fails now and then before that, or is small.
func (r *crashRun) live() {
	callsLeft := r.rng.IntN(400)
	failureRate := []float64{0, 0, 0.02, 0.3}[r.rng.IntN(4)]
	r.dir.room = []int{0, 0, 0, 150 << 10}[r.rng.IntN(4)]
	r.dir.setHook(func(string, string) error {
		if callsLeft--; callsLeft < 0 {
			return errCrashed
		}
		if r.rng.Float64() < failureRate {
			return errIO
		}
		return nil
	})
	s, err := tryOpen(r.dir, r.config())
	if err != nil {
		if !errors.Is(err, errCrashed) && !errors.Is(err, errIO) && !errors.Is(err, errFull) {
			r.t.Fatal(err)
		}
		return
	}
	defer s.Close()
	// What the store acknowledges after the disk has stopped must hold too.
	for i := 0; i < 500 && (callsLeft >= 0 || r.rng.IntN(10) > 0); i++ {
		r.step(s)
	}
	must(r.t, checkInvariants(s))
}

// damage flips a bit, wipes a page, cuts a file short or removes it.
func (r *crashRun) damage() {
	names := slices.Sorted(maps.Keys(r.dir.files))
	names = slices.DeleteFunc(names, func(name string) bool { return name == formatName || len(r.dir.files[name].data) == 0 })
	if len(names) == 0 {
		return
	}
	name := names[r.rng.IntN(len(names))]
	if slices.Contains(names, indexName) && r.rng.IntN(2) == 0 {
		name = indexName
	}
	f := r.dir.files[name]
	at := r.rng.IntN(len(f.data))
	switch r.rng.IntN(8) {
	case 0:
		delete(r.dir.files, name)
		delete(r.dir.durable, name)
	case 1:
		f.data = f.data[:at]
	case 2, 3:
		clear(f.data[at:min(at+pageBytes, len(f.data))])
	default:
		f.data[at] ^= 1 << r.rng.IntN(8)
	}
	f.durable = slices.Clone(f.data)
}

func (r *crashRun) crash() {
	r.live()
	if r.rng.IntN(4) == 0 {
		r.live() // only the process had died, so this life starts on unsynced changes
	}
	r.dir = r.dir.afterPowerLoss(r.rng)
	for range r.rng.IntN(3) {
		r.damage()
	}

	// Look at a copy, so that the next life has the recovery to do.
	s, err := tryOpen(r.dir.afterPowerLoss(nil), Config{Manual: true})
	must(r.t, err)
	defer s.Close()
	for i := range crashKeys {
		if r.check(s, crashKey(i)) {
			r.hits++
		}
	}
}

func TestCrashesGiveNoWrongByteAndUndoNoDelete(t *testing.T) {
	seeds, crashesPerSeed := 200, 5
	if testing.Short() {
		seeds = 20
	}
	hits := 0
	for seed := range seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			r := &crashRun{t: t, rng: rand.New(rand.NewPCG(uint64(seed), 7)), dir: newFaultDir(), allowed: map[string][]string{}}
			for range crashesPerSeed {
				r.crash()
			}
			hits += r.hits
		})
	}
	crashes := seeds * crashesPerSeed
	t.Logf("%d crashes; %d objects survived and were checked", crashes, hits)
	if hits < 10*crashes {
		t.Errorf("only %d objects survived %d crashes: a store that forgets all would pass", hits, crashes)
	}
}

func TestFlushedObjectsSurviveAPowerLoss(t *testing.T) {
	dir := newFaultDir()
	cfg := Config{MaxBytes: 8 << 20, MaxMemoryBytes: 128 << 10, Manual: true}
	s := openOn(t, dir, cfg)
	putPages(t, s, 0, 500, 2000)
	must(t, s.Flush(ctx))
	wantAll(t, openOn(t, dir.afterPowerLoss(nil), cfg), 0, 500, 2000)
}

// The key is absent when it is deleted, but only because its slot could not be read.
func TestSlotThatWasUnreadableOnceDoesNotComeBack(t *testing.T) {
	dir := newFaultDir()
	s := openOn(t, dir, Config{Manual: true})
	putPages(t, s, 0, 2*slotsPerPage, 100)
	must(t, s.Close())

	reads := 0
	dir.setHook(func(op, name string) error {
		if op == "read" && name == indexName {
			if reads++; reads <= 2 { // of the whole file, then of its first page
				return errIO
			}
		}
		return nil
	})
	s = openOn(t, dir, s.cfg)
	if n := s.Stats().Objects; n != slotsPerPage {
		t.Fatalf("%d objects, want the %d of the second page", n, slotsPerPage)
	}
	must(t, s.Delete(ctx, pageKey(0)))
	if tierOf(t, openOn(t, dir.afterPowerLoss(nil), s.cfg), pageKey(0), 100) != "" {
		t.Error("the deleted object came back")
	}
}
