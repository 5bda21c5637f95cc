package cluster

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
)

// spreadOld gives every node its own copy of key.
func (a *array) spreadOld(key string) {
	a.Helper()
	a.must(a.node("a").Put(a.Context(), key, object("old")))
	a.settle()
	a.wantValue(key, "old", a.ids()...)
}

func TestNoCopyOutlivesAWrite(t *testing.T) {
	for _, size := range cases(12, 4) {
		inArray(t, size, nil, func(a *array) {
			a.start("client", asClient, skewBy(-time.Hour))
			a.setListOf("stranger", append(Addrs("stranger"), a.list...))
			a.start("stranger", skewBy(time.Hour))
			for _, writer := range []string{"a", "client"} {
				key := a.keyOf("b")
				a.spreadOld(key)
				took := timed(func() { a.must(a.node(writer).Put(a.Context(), key, object("new"))) })
				a.wantValue(key, "new", a.except("stranger")...)
				if obj, _ := a.node("stranger").Get(a.Context(), key); string(obj.Value) == "old" || took > 10*time.Millisecond {
					a.Errorf("the stranger has %q; the put took %v", obj.Value, took)
				}
				a.must(a.node(writer).Delete(a.Context(), key))
				a.wantValue(key, "", a.ids()...)
			}
		})
	}
}

func TestWriteWaitsBrieflyAndOnceForADeadMember(t *testing.T) {
	inArray(t, 4, nil, func(a *array) {
		key := a.keyOf("d")
		a.kill("d")
		put := func() { a.must(a.node("a").Put(a.Context(), key, object("v"))) }
		if first, second := timed(put), timed(put); first > 2010*time.Millisecond || second > 10*time.Millisecond {
			a.Errorf("the first put took %v, and the second %v", first, second)
		}
		a.wantValue(key, "v", a.ids()...)
		a.stop("c")
		if took := timed(put); took > 10*time.Millisecond {
			a.Errorf("after a clean stop a put took %v", took)
		}
	})
}

func TestThawedNodeServesNothingThatWasPurged(t *testing.T) {
	for _, size := range cases(2, 4) {
		for _, victim := range []string{"b", "client"} {
			for _, pause := range cases(15*time.Second, 0) {
				inArray(t, size, nil, func(a *array) {
					a.start("client", asClient)
					a.fill()
					key := a.keyOf("b")
					a.spreadOld(key)
					thaw := a.freeze(victim)
					pass(pause)
					a.must(a.node("a").Delete(a.Context(), key))
					thaw()
					a.wantValue(key, "", victim)
					a.wantValue(key, "", a.ids()...)
					a.wantAllHit("thawed", a.ids()...)
				})
			}
		}
	}
}

func TestMinorityServesNoCopyAndCatchesUp(t *testing.T) {
	inArray(t, 4, nil, func(a *array) {
		a.fill()
		key := a.keyOf("d")
		a.spreadOld(key)
		a.net.Isolate("d")
		a.must(a.node("a").Delete(a.Context(), key))
		a.wantValue(key, "", a.ids()...)
		pass(5 * time.Second)

		d := a.node("d")
		a.loads.Store(0)
		took := timed(func() {
			if err := d.Delete(a.Context(), "other"); !errors.Is(err, ErrCutOff) || d.Stats().CutOff != 1 {
				a.Errorf("a delete in the minority: %v", err)
			}
			a.wantResults(a.crowd(20, key, a.slowly(time.Millisecond, "fresh", nil), "d"), "fresh", 1)
		})
		if took > time.Millisecond {
			a.Errorf("the minority waited %v", took)
		}
		a.net.Heal()
		a.settle()
		a.wantValue(key, "", a.ids()...)
		a.kill("c")
		a.wantAllHit("healed", a.ids()...)
	})
}

func TestEvenSplit(t *testing.T) {
	split := func(a *array) (key string, err error) {
		a.fill()
		key = a.keyOf("c", "d")
		a.spreadOld(key)
		a.net.Isolate("a", "b")
		pass(5 * time.Second)
		return key, a.node("a").Delete(a.Context(), key)
	}
	t.Run("carries on apart and heals into one array", func(t *testing.T) {
		inArray(t, 4, nil, func(a *array) {
			key, err := split(a)
			a.must(err)
			a.wantValue(key, "old", "c")
			a.net.Heal()
			pass(1100 * time.Millisecond)
			a.wantValue(key, "", a.ids()...)
			a.wantAllHit("healed", a.ids()...)
			a.loads.Store(0)
			a.wantResults(a.crowd(300, "cold", a.slowly(time.Second, "v", nil), a.ids()...), "v", 1)
		})
	})
	t.Run("stops both sides under QuorumMajority", func(t *testing.T) {
		inArray(t, 4, func(c *Config) { c.Quorum = QuorumMajority }, func(a *array) {
			key, err := split(a)
			if !errors.Is(err, ErrCutOff) {
				a.Error(err)
			}
			a.wantValue(key, "", a.ids()...)
		})
	})
}

func TestQuorumOneServesAlone(t *testing.T) {
	inArray(t, 3, func(c *Config) { c.Quorum = QuorumOne }, func(a *array) {
		a.kill("b")
		a.kill("c")
		a.must(a.node("a").Put(a.Context(), "k", object("v")))
		pass(time.Minute)
		a.wantValue("k", "v", "a")
	})
}

func TestMemberThatMissesMoreThanTheJournalDropsAll(t *testing.T) {
	for _, size := range cases(2, 4) {
		inArray(t, size, func(c *Config) { c.MaxJournalBytes = 2000 }, func(a *array) {
			a.fill()
			key := a.keyOf("b")
			a.spreadOld(key)
			thaw := a.freeze("b")
			pass(5 * time.Second)
			a.must(a.node("a").Delete(a.Context(), key))
			for i := range 100 {
				a.must(a.node("a").Delete(a.Context(), fmt.Sprint("other", i)))
			}
			thaw()
			a.wantValue(key, "", "b", "a")
			a.settle()
			if resets := a.sum(func(s Stats) int64 { return s.Resets }); resets != 1 || a.node("a").Stats().JournalBytes > 2000 {
				a.Errorf("%d nodes dropped their copies, want only b", resets)
			}
			a.kill("a")
			a.wantAllHit("restored", a.ids()...)
		})
	}
}

func TestMemberThatSleptThroughARestartOfAllTheOthersDropsAll(t *testing.T) {
	inArray(t, 3, nil, func(a *array) {
		key := a.keyOf("c")
		a.spreadOld(key)
		thaw := a.freeze("c")
		pass(5 * time.Second)
		a.must(a.node("a").Delete(a.Context(), key))
		for _, id := range []string{"a", "b"} {
			a.kill(id)
			a.start(id)
		}
		thaw()
		a.wantValue(key, "", "c", "a", "b")
	})
}

// A tier cannot be listed, and may be slow to put or fail to delete.
type tier struct {
	coopcache.Store
	putTime    atomic.Int64
	failDelete atomic.Bool
}

func newTier() *tier {
	m, _ := store.NewMemory(store.Config{})
	return &tier{Store: m}
}

func (s *tier) Put(ctx context.Context, key string, obj coopcache.Object) error {
	pass(time.Duration(s.putTime.Load()))
	return s.Store.Put(ctx, key, obj)
}

func (s *tier) Delete(ctx context.Context, key string) error {
	if s.failDelete.Load() {
		return errors.New("disk is failing")
	}
	return s.Store.Delete(ctx, key)
}

func TestWriteReachesBackupTiers(t *testing.T) {
	overTier := func(c *Config) {
		c.Store, _ = store.NewMemory(store.Config{MaxBytes: 1, Tiers: []store.TierConfig{{Store: newTier()}}})
	}
	inArray(t, 3, overTier, func(a *array) {
		a.spreadOld("k")
		a.must(a.node("b").Delete(a.Context(), "k"))
		for _, id := range a.ids() {
			if _, err := a.node(id).cfg.Store.Get(a.Context(), "k"); !errors.Is(err, coopcache.ErrNotFound) {
				a.Errorf("the tiers of %s: %v", id, err)
			}
		}
	})
}

func TestStoreThatFailsToDeleteCostsAMiss(t *testing.T) {
	inArray(t, 2, func(c *Config) { c.Store, c.MaxJournalBytes = newTier(), 1000 }, func(a *array) {
		a.spreadOld("k")
		a.node("b").cfg.Store.(*tier).failDelete.Store(true)
		a.must(a.node("a").Delete(a.Context(), "k"))
		a.wantValue("k", "", "a", "b")
		for i := range 20 {
			a.must(a.node("a").Delete(a.Context(), fmt.Sprint(i)))
		}
		a.wantValue("k", "", "a", "b")
	})
}

func TestSlowStoreCannotUndoADelete(t *testing.T) {
	inArray(t, 1, func(c *Config) { c.Store = newTier() }, func(a *array) {
		a.node("a").cfg.Store.(*tier).putTime.Store(int64(time.Second))
		loading := a.begin(a.Context(), "a", "k", a.load)
		a.must(a.node("a").Delete(a.Context(), "k"))
		<-loading
		if _, err := a.node("a").cfg.Store.Get(a.Context(), "k"); !errors.Is(err, coopcache.ErrNotFound) {
			a.Errorf("the object landed after the delete, and stayed: %v", err)
		}
	})
}

// A loader that builds on what it reads must not carry the old object past a write
// that reached the owner too early to void its lease.
func TestLoaderReadsNothingOlderThanItsLease(t *testing.T) {
	for where, holder := range map[string]string{"a hot copy": "c", "the holder's store": "b", "the secondary": "a"} {
		inArray(t, 3, nil, func(a *array) {
			key := a.keyOf("a", "b")
			a.must(a.node("a").Put(a.Context(), key, object("old")))
			a.settle()
			old, err := a.node(holder).Get(a.Context(), key)
			a.must(err)

			a.net.Partition([]string{"a"}, []string{"b", "c"})
			var deleting sync.WaitGroup
			deleting.Go(func() { _ = a.node("a").Delete(a.Context(), key) })
			synctest.Wait() // it has reached a alone
			a.net.Heal()
			_, err = a.node(holder).Refresh(a.Context(), key, old.Version, func(ctx context.Context, key string) (coopcache.Object, error) {
				return a.node(holder).Get(ctx, key)
			})
			if !errors.Is(err, coopcache.ErrNotFound) {
				t.Errorf("the loader read the old object from %s: %v", where, err)
			}
			deleting.Wait()
		})
	}
}
