package cluster

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/changelog"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/replica"
	"github.com/coopcache/coopcache/cluster/tulip"
	"github.com/coopcache/coopcache/rendezvous"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

func duplicatedHashing(c *Config) {
	c.Placer = rendezvous.Placer()
}

// onEachPlacer runs f with hot copies off, so that they cannot hide a loss.
func onEachPlacer(t *testing.T, size int, f func(a *array)) {
	t.Run("tulip", func(t *testing.T) { inArray(t, size, noHot, f) })
	t.Run("rendezvous", func(t *testing.T) { inArray(t, size, func(c *Config) { noHot(c); duplicatedHashing(c) }, f) })
}

func (a *array) stored(id string) int64 { return a.node(id).ownStore.Stats().Objects }

func TestKillOfAnyMemberLosesNothing(t *testing.T) {
	for _, victim := range cases("a", "b", "c", "d") {
		onEachPlacer(t, 4, func(a *array) {
			a.fill()
			a.kill(victim)
			a.wantAllHit("at once", a.ids()...)
			pass(10 * time.Second)
			a.wantAllHit("later", a.ids()...)
		})
	}
}

func TestOneMemberOfTwoCarriesOn(t *testing.T) {
	inArray(t, 2, noHot, func(a *array) {
		a.fill()
		a.kill("a")
		pass(10 * time.Second)
		a.wantAllHit("alone", "b")
		a.must(a.node("b").Put(a.Context(), "k", object("v")))
		a.start("a")
		a.settle()
		a.kill("b")
		a.wantAllHit("on the restored member", "a")
	})
}

func TestFailureMovesNoData(t *testing.T) {
	inArray(t, 4, noHot, func(a *array) {
		a.fill()
		a.kill("b")
		moved := func(s Stats) int64 { return s.Restored + s.CopiesSent }
		before := a.sum(moved)
		a.setList(Static{{ID: "a"}, {ID: "b", Down: true}, {ID: "c"}, {ID: "d"}})
		a.settle()
		a.wantAllHit("with b down", a.ids()...)
		if after := a.sum(moved); after != before {
			a.Errorf("%d copies moved", after-before)
		}
	})
}

func TestJoinAsksPreviousOwnersAndRestoresAtItsRate(t *testing.T) {
	for _, copies := range cases(1, 2) {
		tune := func(c *Config) {
			c.Copies, c.MaxHotBytes, c.RestoreRate = copies, -1, 3
			c.Size = func(string, []byte) int64 { return 1 }
		}
		inArray(t, 4, tune, func(a *array) {
			a.fill()
			a.setList(Addrs("a", "b", "c", "d", "e"))
			e := a.start("e")
			pass(2 * time.Second)
			if restored := e.Stats().Restored; restored == 0 || restored > 9+replica.Workers || e.Ready() == nil {
				a.Errorf("%d objects restored in 2 s at 3 a second; Ready: %v", restored, e.Ready())
			}
			a.wantAllHit("while restoring", a.ids()...)
			a.settle()
			if copies == 2 {
				a.kill("d")
			}
			a.wantAllHit("after restoring", a.ids()...)
		})
	}
}

func TestJoinMissesNothingWhileListsDisagree(t *testing.T) {
	onEachPlacer(t, 4, func(a *array) {
		a.fill()
		five := Addrs("a", "b", "c", "d", "e")
		a.setListOf("e", five)
		a.start("e")
		for _, id := range []string{"a", "b", "c", "d"} {
			a.wantAllHit("before "+id+" knows", a.ids()...)
			a.setListOf(id, five)
			pass(150 * time.Millisecond)
		}
		a.wantAllHit("once all know", a.ids()...)
	})
}

func TestRollingRestartLosesNothing(t *testing.T) {
	for _, size := range cases(2, 9, 4) {
		onEachPlacer(t, size, func(a *array) {
			a.sweep(a.ids()...) // the change logs have not been sent
			for _, id := range a.ids() {
				a.stop(id)
				if id == "b" {
					a.wantAllHit("while b is away", a.ids()...)
				}
				n := a.start(id)
				a.until(id+" is ready", func() bool { return n.Ready() == nil })
			}
			a.wantAllHit("after the restarts", a.ids()...)
			if resets := a.sum(func(s Stats) int64 { return s.Resets }); resets != 0 {
				a.Errorf("%d nodes dropped their copies", resets)
			}
		})
	}
}

func TestLeaveHandsOverSingleCopies(t *testing.T) {
	inArray(t, 4, oneCopy, func(a *array) {
		a.fill()
		for _, id := range a.ids() {
			n := a.remove(id)
			a.must(n.Leave(a.Context()))
			a.must(n.cfg.Transport.Close())
			n = a.start(id)
			a.until(id+" is ready", func() bool { return n.Ready() == nil })
		}
		a.wantAllHit("after the restarts", a.ids()...)
	})
}

func TestMembersThatCloseNoLongerCountTowardTheQuorum(t *testing.T) {
	inArray(t, 4, noHot, func(a *array) {
		a.fill()
		for _, id := range []string{"a", "b", "c"} {
			a.must(a.remove(id).Leave(a.Context()))
		}
		pass(25 * time.Second)
		a.wantAllHit("on the last member", "d")
		a.must(a.node("d").Delete(a.Context(), "k0"))
	})
}

func TestNewcomerLearnsWhoSaidGoodbye(t *testing.T) {
	inArray(t, 4, noHot, func(a *array) {
		for _, id := range []string{"a", "b", "c"} {
			a.stop(id)
		}
		a.setList(Addrs("a", "b", "c", "d", "e"))
		a.must(a.start("e").Put(a.Context(), "k", object("v")))
		a.wantValue("k", "v", "e")
	})
}

func TestMemberAtADeadMembersAddressCountsOnce(t *testing.T) {
	inArray(t, 1, nil, func(a *array) {
		a.setList(Static{{ID: "a"}, {ID: "old", Addr: "a", Down: true}, {ID: "b"}})
		pass(5 * time.Second)
		if err := a.node("a").Delete(a.Context(), "k"); !errors.Is(err, ErrCutOff) {
			a.Errorf("one member of three wrote: %v", err)
		}
	})
}

func TestFrozenMemberCostsOneTimeoutAndNoMiss(t *testing.T) {
	onEachPlacer(t, 4, func(a *array) {
		a.fill()
		thaw := a.freeze("c")
		if took := timed(func() { a.wantAllHit("frozen", a.except("c")...) }); took > 1100*time.Millisecond {
			a.Errorf("reads took %v", took)
		}
		if took := timed(func() { a.wantAllHit("noticed", a.except("c")...) }); took > 10*time.Millisecond {
			a.Errorf("reads still take %v", took)
		}
		pass(15 * time.Second)
		thaw()
		a.wantAllHit("thawed", a.ids()...)
		a.settle()
		a.kill("b")
		a.wantAllHit("from the thawed member's copies", a.ids()...)
	})
}

// The pause is long enough to miss a round, at one of these starts or another.
func TestPauseShorterThanTheTimeoutCostsNoMiss(t *testing.T) {
	inArray(t, 3, func(c *Config) { c.MaxHotBytes, c.LogInterval = -1, time.Hour }, func(a *array) {
		key := a.keyOf("c", "b")
		for start := range 5 {
			a.must(a.node("a").Put(a.Context(), key, object("v")))
			pass(2*time.Second + time.Duration(start)*130*time.Millisecond)
			time.AfterFunc(950*time.Millisecond, a.freeze("c"))
			pass(900 * time.Millisecond)
			a.wantValue(key, "v", "a", "b")
			pass(time.Second)
		}
	})
}

func TestMemberThatMissesItsFirstRoundIsNotReadyUntilItHasRestored(t *testing.T) {
	inArray(t, 3, noHot, func(a *array) {
		a.fill()
		a.stop("c")
		time.AfterFunc(800*time.Millisecond, a.freeze("a"))
		time.AfterFunc(800*time.Millisecond, a.freeze("b"))
		c := a.start("c")
		a.until("c is ready", func() bool { return c.Ready() == nil })
		if c.Restoring() || c.Stats().Restored == 0 {
			a.Errorf("ready with %d objects restored", c.Stats().Restored)
		}
		pass(time.Second)
	})
}

func TestKillRightAfterABurstOfLoadsLosesFew(t *testing.T) {
	inArray(t, 4, func(c *Config) { c.MaxHotBytes, c.LogInterval = -1, time.Hour }, func(a *array) {
		a.sweep(a.ids()...)
		pass(100 * time.Millisecond)
		a.kill("b")
		if lost := a.sweep(a.ids()...); lost >= changelog.Batch {
			a.Errorf("%d of %d objects were lost", lost, objects)
		}
	})
}

func TestMemberGetsWhatWasLoadedWhileItWasAway(t *testing.T) {
	inArray(t, 4, noHot, func(a *array) {
		thaw := a.freeze("b")
		pass(3 * time.Second)
		a.sweep(a.except("b")...)
		pass(2 * time.Second)
		thaw()
		a.settle()
		if held := a.stored("b"); held < int64(objects/3) {
			a.Errorf("b holds %d of %d objects, want about half", held, objects)
		}
	})
}

func TestRemovalRestoresTwoCopies(t *testing.T) {
	onEachPlacer(t, 5, func(a *array) {
		a.fill()
		a.kill("b")
		a.setList(Addrs("a", "c", "d", "e"))
		a.settle()
		a.kill("c")
		a.wantAllHit("after a second loss", a.ids()...)
	})
}

func TestMigrationPlanCopiesToOneMemberAtATime(t *testing.T) {
	before, _ := tulip.New(Addrs("a", "b", "c", "d"))
	after, _ := tulip.New(Addrs("a", "b", "c", "d", "e"))
	steps, err := tulip.Plan(before, after)
	if err != nil || len(steps) < 3 {
		t.Fatal(steps, err)
	}
	inArray(t, 5, func(c *Config) { noHot(c); c.Placer = before.Pinned }, func(a *array) {
		a.fill()
		for _, step := range steps {
			restored := map[string]int64{}
			for _, id := range a.ids() {
				restored[id] = a.node(id).Stats().Restored
				a.must(a.node(id).SetPlacer(step.Layout.Pinned))
			}
			a.settle()
			for _, id := range a.ids() {
				if got := a.node(id).Stats().Restored - restored[id]; got > 0 != (id == step.Member) {
					a.Errorf("in the step of %s, %s copied %d objects", step.Member, id, got)
				}
			}
			a.wantAllHit("after the step of "+step.Member, a.ids()...)
		}
		a.kill("d")
		a.wantAllHit("in the new layout", a.ids()...)
	})
}

func TestSecondaryAnswersForASlowPrimary(t *testing.T) {
	inArray(t, 0, noHot, func(a *array) {
		var slow atomic.Bool
		a.net, _ = transport.NewNetwork(transport.NetworkConfig{ExtraDelay: func(e transport.Event) time.Duration {
			if slow.Load() && e.From == "a" {
				return 300 * time.Millisecond
			}
			return 0
		}})
		a.setList(Addrs("a", "b", "c"))
		for _, id := range []string{"a", "b", "c"} {
			a.start(id)
		}
		a.settle()
		key := a.keyOf("a", "b")
		a.must(a.node("c").Put(a.Context(), key, object("v")))
		a.settle()
		slow.Store(true)
		a.wantValue(key, "v", "c")
		if took := timed(func() { a.wantValue(key, "v", "c") }); took != 0 || a.node("b").Stats().Served != 1 {
			a.Errorf("the second read took %v", took)
		}
	})
}

func TestSecondaryAnswersForAnOverloadedPrimary(t *testing.T) {
	inArray(t, 3, noHot, func(a *array) {
		key := a.keyOf("a", "b")
		a.must(a.node("c").Put(a.Context(), key, object("v")))
		a.settle()
		done := make(chan struct{})
		for range 2 * peers.StrainedCalls {
			go func() { a.wantValue(key, "v", "c"); done <- struct{}{} }()
		}
		for range 2 * peers.StrainedCalls {
			<-done
		}
		if served := a.node("b").Stats().Served; served < peers.StrainedCalls/2 {
			a.Errorf("the secondary served %d reads of %d", served, 2*peers.StrainedCalls)
		}
	})
}

// disks gives each member a store that outlives it.
func disks() func(*Config) {
	stores := map[string]*store.Memory{}
	return func(c *Config) {
		id := c.Transport.Addr()
		if stores[id] == nil {
			stores[id], _ = store.NewMemory(store.Config{})
		}
		c.Store, c.MaxHotBytes = stores[id], -1
	}
}

func TestArrayKeepsItsDisksAcrossACleanStop(t *testing.T) {
	inArray(t, 4, disks(), func(a *array) {
		a.fill()
		key, ids := a.keyOf("a", "b"), a.ids()
		a.must(a.node("a").Put(a.Context(), key, object("old")))
		a.stop("a")
		a.must(a.node("c").Delete(a.Context(), key))
		for _, id := range ids[1:] {
			a.stop(id)
		}
		pass(time.Hour)
		for i, id := range ids { // as with gossip, the list grows from one
			a.setList(Addrs(ids[:i+1]...))
			a.start(id)
			a.wantValue(key, "", a.ids()...)
			pass(time.Second)
		}
		a.settle()
		a.wantAllHit("after the restart", ids...)
	})
}

func TestKilledMemberDisownsItsDiskAndIsRestored(t *testing.T) {
	inArray(t, 4, disks(), func(a *array) {
		a.fill()
		key := a.keyOf("a", "b")
		a.must(a.node("a").Put(a.Context(), key, object("old")))
		a.kill("a")
		a.must(a.node("c").Delete(a.Context(), key))
		pass(5 * time.Second)
		a.start("a", skewBy(-time.Hour))
		a.wantValue(key, "", a.ids()...)
		a.settle()

		var versions []uint64
		for _, id := range []string{"a", "b", "d"} {
			for i := range objects {
				if h, ok := a.node(id).held.Lookup(a.Context(), fmt.Sprint("k", i)); ok {
					versions = append(versions, h.Obj.Version^uint64(i)<<48)
				}
			}
		}
		if slices.Sort(versions); len(slices.Compact(versions)) != objects {
			a.Error("restored copies did not keep their versions")
		}
		a.kill("b")
		a.wantAllHit("from the restored copies", a.ids()...)
	})
}
