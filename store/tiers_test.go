package store

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store/policy"
)

// A hookedTier calls a hook after each Get has read and before each write lands.
type hookedTier struct {
	*Memory
	hook func(op string) error
}

func (h *hookedTier) Get(ctx context.Context, key string) (coopcache.Object, error) {
	obj, err := h.Memory.Get(ctx, key)
	obj.Tier = coopcache.TierBackup
	if hookErr := h.hook("get " + key); hookErr != nil {
		return coopcache.Object{}, hookErr
	}
	return obj, err
}

func (h *hookedTier) Put(ctx context.Context, key string, obj coopcache.Object) error {
	if err := h.hook("put " + key); err != nil {
		return err
	}
	return h.Memory.Put(ctx, key, obj)
}

func (h *hookedTier) Delete(ctx context.Context, key string) error {
	if err := h.hook("delete " + key); err != nil {
		return err
	}
	return h.Memory.Delete(ctx, key)
}

// pause holds up the next op until the function that it returns is called.
func (h *hookedTier) pause(op string) (resume func()) {
	gate, once := make(chan struct{}), make(chan struct{}, 1)
	once <- struct{}{}
	h.hook = func(got string) error {
		if got == op {
			select {
			case <-once:
				<-gate
			default:
			}
		}
		return nil
	}
	return func() { close(gate); synctest.Wait() }
}

// stack returns a memory of one byte over a tier.
func stack(t *testing.T, writeThrough bool) (*Memory, *hookedTier) {
	tier := &hookedTier{Memory: newMemory(t, Config{}), hook: func(string) error { return nil }}
	return newMemory(t, Config{MaxBytes: 1, Size: valueSize, Policy: policy.LRU, Tiers: []TierConfig{{tier, writeThrough}}}), tier
}

func TestBackupBitSavesTheSecondDemotion(t *testing.T) {
	m, tier := stack(t, false)
	demotions := 0
	tier.hook = func(op string) error {
		if op == "put a" {
			demotions++
		}
		return nil
	}
	put(t, m, "a", "1")
	put(t, m, "b", "2")
	obj := want(t, m, "a", "1")
	if obj.Tier != coopcache.TierBackup || want(t, m, "a", "1").Tier != coopcache.TierMemory {
		t.Fatalf("a came from %q, or was not promoted", obj.Tier)
	}
	want(t, m, "b", "2")
	if demotions != 1 || m.Stats().DemotionsSaved != 1 {
		t.Fatalf("%d demotions of an unchanged object; stats %+v", demotions, m.Stats())
	}

	if _, err := m.Refresh(bg, "a", obj.Version, loads("3")); err != nil {
		t.Fatal(err)
	}
	want(t, m, "b", "2")
	if demotions != 2 {
		t.Fatalf("a refresh did not clear the bit: %d demotions", demotions)
	}
	want(t, m, "a", "3")
}

func TestObjectLargerThanMemoryGoesToTheTier(t *testing.T) {
	m, _ := stack(t, false)
	put(t, m, "small", "1")
	put(t, m, "large", "12345")
	want(t, m, "large", "12345")
	if want(t, m, "small", "1").Tier != coopcache.TierMemory {
		t.Fatal("an object that cannot fit evicted one that does")
	}
}

func TestKeysListsMemoryThenTiersOnce(t *testing.T) {
	m, _ := stack(t, true)
	for _, key := range []string{"b", "a", "c"} {
		put(t, m, key, "1")
	}
	if got := slices.Collect(m.Keys()); !slices.Equal(got, []string{"c", "a", "b"}) {
		t.Fatalf("keys %q", got)
	}
}

func TestKeysListsAKeyOfTwoTiersOnce(t *testing.T) {
	tiers := []TierConfig{{newMemory(t, Config{}), true}, {newMemory(t, Config{}), false}}
	m := newMemory(t, Config{MaxBytes: 1, Size: valueSize, Tiers: tiers})
	put(t, m, "a", "1")
	put(t, m, "b", "2")
	if got := slices.Collect(m.Keys()); !slices.Equal(got, []string{"b", "a"}) {
		t.Fatalf("keys %q", got)
	}
}

func TestSlowDemotionCannotUndoDelete(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, tier := stack(t, false)
		put(t, m, "a", "1")
		resume := tier.pause("put a")
		go put(t, m, "b", "2")
		synctest.Wait()
		want(t, m, "a", "1") // still a hit on its way down
		deleted := make(chan error)
		go func() { deleted <- m.Delete(bg, "a") }()
		synctest.Wait()
		want(t, m, "a", "")
		resume()
		if err := <-deleted; err != nil {
			t.Fatal(err)
		}
		want(t, m, "a", "")
	})
}

func TestSlowTierReadCannotUndoDelete(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, tier := stack(t, false)
		put(t, tier, "a", "1")
		resume := tier.pause("get a")
		go want(t, m, "a", "1")
		synctest.Wait()
		if err := m.Delete(bg, "a"); err != nil {
			t.Fatal(err)
		}
		resume()
		want(t, m, "a", "")
	})
}

func TestRefresherDoesNotTakeTheStaleVersionFromAHolder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, tier := stack(t, false)
		put(t, tier, "k", "1")
		stale := want(t, tier, "k", "1").Version
		resume := tier.pause("get k")
		holder, refresher := start(m, 0), start(m, stale)
		resume()
		holder.want(t, "1", nil)
		refresher.finish(loads("2"))
		refresher.want(t, "2", nil)
	})
}

func TestFetchFindsTheOldObjectInATierDuringARefresh(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, tier := stack(t, false)
		put(t, tier, "k", "old")
		refresher := start(m, want(t, tier, "k", "old").Version)
		start(m, 0).want(t, "old", nil)
		refresher.finish(loads("new"))
		want(t, m, "k", "new")
	})
}

func TestSickTierCostsAMissButFailsADelete(t *testing.T) {
	m, tier := stack(t, true)
	sick := errors.New("sick")
	tier.hook = func(string) error { return sick }
	if obj, err := m.Fetch(bg, "a", loads("1")); err != nil || string(obj.Value) != "1" {
		t.Fatalf("Fetch = %q, %v", obj.Value, err)
	}
	if err := m.Delete(bg, "a"); !errors.Is(err, sick) {
		t.Fatalf("Delete = %v, though the tier may still hold the key", err)
	}
	if m.Stats().TierErrors == 0 {
		t.Fatal("the tier's errors were not counted")
	}
}

func TestFailedWriteThroughRemovesTheEarlierObject(t *testing.T) {
	m, tier := stack(t, true)
	put(t, m, "a", "1")
	tier.hook = func(op string) error {
		if op == "put a" {
			return errors.New("full")
		}
		return nil
	}
	put(t, m, "a", "2")
	put(t, m, "b", "3")
	want(t, m, "a", "")
}

// Each key has one writer, who must always read its own last write while
// readers promote and demote the key around it.
func TestWritersReadTheirOwnWritesUnderContention(t *testing.T) {
	for i, p := range policies {
		tier := &hookedTier{Memory: newMemory(t, Config{}), hook: func(string) error { runtime.Gosched(); return nil }}
		m := newMemory(t, Config{MaxBytes: 8, Size: valueSize, Policy: p, Tiers: []TierConfig{{tier, i%2 == 0}}})
		var wg sync.WaitGroup
		for w := range 6 {
			wg.Go(func() {
				rng := rand.New(rand.NewPCG(uint64(i), uint64(w)))
				key := strconv.Itoa(w)
				for n := range 400 {
					value := fmt.Sprint(n)
					var err error
					if rng.IntN(3) == 0 {
						value, err = "", m.Delete(bg, key)
					} else {
						err = m.Put(bg, key, coopcache.Object{Value: []byte(value)})
					}
					_, _ = m.Get(bg, strconv.Itoa(rng.IntN(6)))
					if obj, _ := m.Get(bg, key); err != nil || string(obj.Value) != value {
						t.Errorf("wrote %q (%v), then read %q", value, err, obj.Value)
						return
					}
				}
			})
		}
		wg.Wait()
		if err := m.checkInvariants(); err != nil {
			t.Fatal(err)
		}
	}
}
