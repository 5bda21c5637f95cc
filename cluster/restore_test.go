package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
)

// A slowStore takes its time over each page of its listing, and counts the values that are read.
type slowStore struct {
	*store.Memory
	pageTime time.Duration
	gets     *atomic.Int64
}

func (s slowStore) List(ctx context.Context, from coopcache.Cursor, _ int) ([]coopcache.Info, coopcache.Cursor, error) {
	pass(s.pageTime)
	return s.Memory.List(ctx, from, 2)
}

func (s slowStore) Get(ctx context.Context, key string) (coopcache.Object, error) {
	obj, err := s.Memory.Get(ctx, key)
	if err == nil {
		s.gets.Add(1)
	}
	return obj, err
}

func slowDisks(pageTime time.Duration, gets *atomic.Int64) func(*Config) {
	tune := disks()
	return func(c *Config) {
		tune(c)
		c.Store = slowStore{c.Store.(*store.Memory), pageTime, gets}
	}
}

// wantShare checks that a member's own store has every object that it owns.
func (a *array) wantShare(id string) {
	a.Helper()
	n, lacking := a.node(id), 0
	for i := range objects {
		if key := fmt.Sprint("k", i); n.dir.View().Owns(id, key, n.cfg.Copies) && n.held.Version(a.Context(), key) == 0 {
			lacking++
		}
	}
	if lacking > 0 {
		a.Errorf("%s is ready, and lacks %d objects of its share", id, lacking)
	}
}

func (a *array) untilReady(id string) {
	a.Helper()
	a.until(id+" is ready", func() bool { return a.node(id).Ready() == nil })
}

func TestNewcomerHasItsShareWhenReadyThoughListingOutlastsAnyCall(t *testing.T) {
	for _, release := range []func(*Config){nil, asFirstRelease} {
		inArray(t, 3, slowDisks(200*time.Millisecond, new(atomic.Int64)), func(a *array) {
			a.fill()
			a.join("d", release)
			before := a.sum(func(s Stats) int64 { return s.CallErrors })
			a.untilReady("d")
			if a.wantShare("d"); a.sum(func(s Stats) int64 { return s.CallErrors }) > before {
				a.Error("a call failed")
			}
		})
	}
}

func TestNewcomerIsNotReadyBecauseOfAPassingFault(t *testing.T) {
	for name, fault := range map[string]func(a *array){
		"its source is out of reach": func(a *array) { a.net.Partition([]string{"d"}, []string{"c"}) },
		"it is cut off":              func(a *array) { a.net.Isolate("d") },
		"its source is cut off":      func(a *array) { a.net.Partition([]string{"c"}, []string{"a", "b"}) },
	} {
		t.Run(name, func(t *testing.T) {
			inArray(t, 3, func(c *Config) { oneCopy(c); c.RestoreRate, c.Quorum = 2000, QuorumMajority }, func(a *array) {
				a.fill()
				a.join("d")
				pass(300 * time.Millisecond)
				fault(a)
				time.AfterFunc(8*time.Second, a.net.Heal)
				a.untilReady("d")
				a.wantShare("d")
			})
		})
	}
}

func TestMemberThatStartsAloneIsNotReadyOnceItFindsAWarmArray(t *testing.T) {
	inArray(t, 3, func(c *Config) { c.RestoreRate = 5000 }, func(a *array) {
		a.fill()
		a.setListOf("d", Addrs("d"))
		d := a.join("d")
		pass(3 * time.Second)
		a.must(d.Ready())
		a.setListOf("d", nil)
		pass(time.Second)
		a.untilReady("d")
		a.wantShare("d")
	})
}

func TestCleanRestartReadsNoValue(t *testing.T) {
	var gets atomic.Int64
	inArray(t, 3, slowDisks(0, &gets), func(a *array) {
		a.fill()
		a.stop("a")
		gets.Store(0)
		a.restart("a")
		if got := gets.Load(); got != 1 {
			a.Errorf("%d values were read, want only the record", got)
		}
	})
}

// An unlistable store has a listing that never ends while stuck is set.
type unlistable struct {
	*drive
	stuck *atomic.Bool
}

func (u unlistable) List(ctx context.Context, from coopcache.Cursor, limit int) ([]coopcache.Info, coopcache.Cursor, error) {
	if u.stuck.Load() {
		pass(100 * time.Millisecond)
		return nil, cmp.Or(from, "again"), nil
	}
	return u.drive.List(ctx, "", limit)
}

func TestMemberThatKeptItsDiskIsReadyOnceItHasWhatItMissed(t *testing.T) {
	var stuck atomic.Bool
	ds := new(drives)
	tune := func(c *Config) { ds.tune(c); c.Store = unlistable{ds.byID[c.Transport.Addr()], &stuck} }
	inArray(t, 3, tune, func(a *array) {
		stuck.Store(true)
		a.kill("a")
		pass(time.Second)
		a.fill()
		a.start("a")
		if took := timed(func() { a.untilReady("a") }); took > time.Second || !a.node("a").Restoring() {
			a.Errorf("it took %v, or did not go on to compare the stores", took)
		}
		a.wantShare("a")

		// The others forget what it has missed, but not that it has.
		a.kill("a")
		pass(time.Second)
		a.fetchAt("b", "more")
		pass(2 * time.Second)
		a.kill("b")
		a.kill("c")
		for _, id := range []string{"a", "b", "c"} {
			a.start(id)
		}
		pass(5 * time.Second)
		if errA, errB := a.node("a").Ready(), a.node("b").Ready(); !errors.Is(errA, ErrRestoring) || errB != nil {
			a.Errorf("a gives %v, and b %v; want only b to be ready", errA, errB)
		}
	})
}

func TestLeaveKeepsItsDeadline(t *testing.T) {
	inArray(t, 3, slowDisks(200*time.Millisecond, new(atomic.Int64)), func(a *array) {
		a.fill()
		ctx, cancel := context.WithTimeout(a.Context(), time.Second)
		defer cancel()
		var err error
		if took := timed(func() { err = a.remove("a").Leave(ctx) }); took > 1300*time.Millisecond || !errors.Is(err, context.DeadlineExceeded) {
			a.Errorf("it took %v, and gave %v", took, err)
		}
	})
}

func TestMembersThatLeaveTogetherHandOverToThoseThatStay(t *testing.T) {
	for _, c := range cases([2]int{8, 6}, [2]int{3, 2}) {
		for _, stagger := range []time.Duration{0, 3 * time.Millisecond} {
			inArray(t, c[0], noHot, func(a *array) {
				a.sweep(a.ids()...) // the change logs have not been sent
				var leaving sync.WaitGroup
				for _, id := range a.ids()[:c[1]] {
					n := a.remove(id)
					leaving.Go(func() {
						if err := errors.Join(n.Leave(a.Context()), n.cfg.Transport.Close()); err != nil {
							a.Error(err)
						}
					})
					pass(stagger)
				}
				leaving.Wait()
				pass(time.Second)
				a.wantAllHit(fmt.Sprintf("after %d of %d left", c[1], c[0]), a.ids()...)
			})
		}
	}
}
