package store

import (
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store/policy"
)

// listAll lists a store to the end, and calls between after each page.
func listAll(t fataler, s coopcache.Lister, limit int, between func()) (all []coopcache.Info) {
	t.Helper()
	for cursor, more := coopcache.Cursor(""), true; more; more = cursor != "" {
		page, next, err := s.List(bg, cursor, limit)
		if err != nil || len(page) > max(limit, 1) {
			t.Fatalf("List gave %d objects for a limit of %d: %v", len(page), limit, err)
		}
		all, cursor = append(all, page...), next
		between()
	}
	return all
}

func keysOf(infos []coopcache.Info) (keys []string) {
	for _, info := range infos {
		keys = append(keys, info.Key)
	}
	return keys
}

func TestListGivesEachKeyThatStaysOnceWhileOthersComeAndGo(t *testing.T) {
	run := func() []string {
		m, rng := newMemory(t, Config{}), rand.New(rand.NewPCG(1, 1))
		for i := range 5000 {
			put(t, m, "stays"+strconv.Itoa(i), "1")
			put(t, m, strconv.Itoa(i), "1")
		}
		return keysOf(listAll(t, m, 100, func() {
			for range 50 {
				put(t, m, "stays"+strconv.Itoa(rng.IntN(5000)), "2")
				put(t, m, strconv.Itoa(rng.IntN(20000)), "2")
				_ = m.Delete(bg, strconv.Itoa(rng.IntN(5000)))
			}
		}))
	}
	keys := run()
	if !slices.Equal(keys, run()) {
		t.Error("the same calls gave two orders")
	}
	keys = slices.DeleteFunc(keys, func(key string) bool { return !strings.HasPrefix(key, "stays") })
	slices.Sort(keys)
	if n := len(keys); n != 5000 || len(slices.Compact(keys)) != n {
		t.Errorf("listed %d of the 5000 keys that stayed, or one twice", n)
	}
}

func TestPageOfLongKeysEndsAtAMebibyte(t *testing.T) {
	m := newMemory(t, Config{})
	for i := range 100 {
		put(t, m, strings.Repeat("k", coopcache.MaxKeySize-3)+strconv.Itoa(100+i), "1")
	}
	if page, next, err := m.List(bg, "", 1000); len(page) != 64 || next == "" || err != nil {
		t.Errorf("a page of %d keys, then %q, %v; want 64 and more", len(page), next, err)
	}
}

func TestListingAndInspectingAreNoUse(t *testing.T) {
	tier := newMemory(t, Config{})
	m := newMemory(t, Config{MaxBytes: 2, Size: valueSize, Policy: policy.LRU, Tiers: []TierConfig{{tier, true}}})
	for _, key := range []string{"below", "old", "new"} {
		put(t, m, key, "1")
	}
	before, tierBefore := m.Stats(), tier.Stats()
	listAll(t, m, 1, func() {})
	for _, key := range []string{"below", "old"} {
		if info, err := m.Inspect(bg, key); err != nil || info.Version == 0 || !m.Has(bg, key) {
			t.Errorf("Inspect(%q) = %+v, %v", key, info, err)
		}
	}
	if m.Stats() != before || tier.Stats() != tierBefore {
		t.Errorf("the counts changed: %+v, and in the tier %+v", m.Stats(), tier.Stats())
	}
	put(t, m, "newer", "1")
	if m.table.entries.get("old") != nil {
		t.Error("an inspected object outlived a newer one")
	}
}

// A keysOnly store has no optional method but Keys, and that yields in another order each time.
type keysOnly struct {
	coopcache.Store
	keys []string
}

func (s *keysOnly) Keys() iter.Seq[string] {
	rand.Shuffle(len(s.keys), func(i, j int) { s.keys[i], s.keys[j] = s.keys[j], s.keys[i] })
	return slices.Values(s.keys)
}

func TestTierWithOnlyKeysIsListedAndInspected(t *testing.T) {
	tier := &keysOnly{Store: newMemory(t, Config{})}
	var held []string
	for i := range 40 {
		key := strings.Repeat("k", i) // the empty key too
		if tier.keys = append(tier.keys, key); i%10 < 4 {
			put(t, tier, key, "1")
			held = append(held, key)
		}
	}
	unlisted := struct{ coopcache.Store }{newMemory(t, Config{})}
	put(t, unlisted, "hidden", "12")
	m := newMemory(t, Config{Tiers: []TierConfig{{Store: unlisted}, {Store: tier}}})
	for _, limit := range []int{1, 3, 100} {
		if got := keysOf(listAll(t, m, limit, func() {})); !slices.Equal(got, held) {
			t.Errorf("limit %d: listed %q, want %q", limit, got, held)
		}
	}
	if info, err := m.Inspect(bg, "hidden"); err != nil || info.Size != 2 || !m.Has(bg, "hidden") || m.Has(bg, "absent") {
		t.Errorf("Inspect = %+v, %v, or Has is wrong", info, err)
	}
}

// A gatedTier holds up each Put until its gate is closed.
type gatedTier struct {
	*Memory
	gate chan struct{}
}

func (g gatedTier) Put(ctx context.Context, key string, obj coopcache.Object) error {
	<-g.gate
	return g.Memory.Put(ctx, key, obj)
}

func TestListFindsAnObjectOnItsWayToATier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tier := gatedTier{newMemory(t, Config{}), make(chan struct{})}
		m := newMemory(t, Config{MaxBytes: 1, Size: valueSize, Tiers: []TierConfig{{Store: tier}}})
		put(t, m, "demoted", "1")
		go put(t, m, "new", "1")
		synctest.Wait()
		listed := make(chan []string, 1)
		go func() { listed <- keysOf(listAll(t, m, 10, func() {})) }()
		synctest.Wait()
		close(tier.gate)
		if keys := <-listed; !slices.Equal(keys, []string{"new", "demoted"}) {
			t.Errorf("listed %q", keys)
		}
	})
}

func FuzzListCursor(f *testing.F) {
	tier := &keysOnly{Store: newMemory(f, Config{}), keys: []string{"a", "b"}}
	m := newMemory(f, Config{Tiers: []TierConfig{{tier, true}}})
	put(f, m, "a", "1")
	put(f, m, "b", "1")
	for _, seed := range []string{"", "\x00\x01", "\x00\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01", "\x01kb", "\x01x", "\x02"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, cursor string) {
		if page, _, err := m.List(context.Background(), coopcache.Cursor(cursor), 1); len(page) > 1 || err != nil && !errors.Is(err, coopcache.ErrCursor) {
			t.Errorf("List gave %v, %v", page, err)
		}
	})
}

func TestListMissesNothingWhileTheStoreShrinks(t *testing.T) {
	m, deleted := newMemory(t, Config{}), 0
	for i := range 20_000 {
		put(t, m, strconv.Itoa(i), "1")
	}
	keys := keysOf(listAll(t, m, 10, func() {
		for end := min(deleted+1000, 20_000); deleted < end; deleted++ {
			if deleted%100 != 0 {
				_ = m.Delete(bg, strconv.Itoa(deleted))
			}
		}
	}))
	if keys = slices.DeleteFunc(keys, func(key string) bool { return !m.Has(bg, key) }); len(keys) != 200 {
		t.Errorf("listed %d of the 200 keys that stayed", len(keys))
	}
}
