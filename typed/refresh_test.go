package typed_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/typed"
)

func everySecond(c *typed.Config[user]) { c.TTL, c.RefreshAfter = 2*time.Second, time.Second }

func TestSteadyReadersNeverWaitAndTheKeyIsLoadedOnceAPeriod(t *testing.T) {
	onEach(t, everySecond, func(r *rig) {
		r.want("hot", 0)
		r.wantCalls(1)
		const periods = 20
		end := time.Now().Add(periods * time.Second)
		together(9, func(i int) {
			for ; time.Now().Before(end); pass(7 * time.Millisecond) {
				began := time.Now()
				if _, err := r.users[i%3].Get(r.Context(), "hot"); err != nil || time.Since(began) > 2*time.Millisecond { // one call to the owner
					r.Errorf("a read took %v: %v", time.Since(began), err)
				}
			}
		})
		for _, c := range r.users {
			must(r, c.Close()) // which waits for the last refresh
		}
		// A period is RefreshAfter, up to a tenth more, and the load.
		if r.db.calls > periods || r.db.calls < periods*1000/1170 || r.db.most != 1 {
			r.Errorf("%d loads in %d s, and %d at once", r.db.calls, periods, r.db.most)
		}
		r.Logf("%d loads in %d s", r.db.calls, periods)
	})
}

func TestValuesLoadedTogetherFallDueApartAndAreRefreshedInBatches(t *testing.T) {
	onEach(t, func(c *typed.Config[user]) { c.RefreshAfter = 100 * time.Second }, func(r *rig) {
		keys := numbered("k", 100)
		renewed := func() (n int) {
			found, err := r.users[1].GetMany(r.Context(), keys)
			must(r, err)
			pass(time.Second)
			for _, u := range found {
				n += u.Edition
			}
			return n
		}
		renewed()
		r.nextEdition()
		pass(97 * time.Second)
		renewed()
		r.wantCalls(1)
		pass(6 * time.Second)
		before := renewed()
		r.wantCalls(1)
		if half := renewed(); before != 0 || half < 25 || half > 75 {
			r.Errorf("%d and then %d were new, want none and then about half", before, half)
		}
		pass(5 * time.Second)
		if renewed(); renewed() != 100 {
			r.Error("some were never refreshed")
		}
	})
}

func TestFailedRefreshKeepsTheValueAndPausesBeforeTheNext(t *testing.T) {
	on(t, "memory", func(c *typed.Config[user]) { c.RefreshAfter = time.Minute }, func(r *rig) {
		r.users = r.users[:1]
		r.want("k", 0)
		r.wantCalls(1)
		r.fail(errDown)
		pass(2 * time.Minute)
		for range 1000 {
			r.want("k", 0)
			pass(10 * time.Millisecond)
		}
		r.wantCalls(2) // at once, and a tenth of RefreshAfter later
		r.fail(nil)
		r.nextEdition()
		pass(6 * time.Second)
		r.want("k", 0)
		pass(time.Second)
		if r.want("k", 1); r.users[0].Stats().RefreshErrors != 2 {
			r.Errorf("%+v", r.users[0].Stats())
		}
	})
}

func TestRefreshFindsThatAKeyHasGone(t *testing.T) {
	for _, remember := range []time.Duration{0, time.Minute} {
		onEach(t, func(c *typed.Config[user]) { c.RefreshAfter, c.NotFoundTTL = time.Second, remember }, func(r *rig) {
			r.want("k", 0)
			r.db.change(func() { r.db.gone = true })
			pass(2 * time.Second)
			r.want("k", 0)
			pass(500 * time.Millisecond)
			r.wantError("k", coopcache.ErrNotFound)
		})
	}
}

func TestRefreshDoesNotUndoAWrite(t *testing.T) {
	onEach(t, func(c *typed.Config[user]) { c.RefreshAfter = time.Minute }, func(r *rig) {
		r.db.delay = time.Second
		r.want("k", 0)
		pass(2 * time.Minute)
		r.want("k", 0)
		pass(500 * time.Millisecond)
		must(r, r.users[1].Put(r.Context(), "k", user{"k", 9}))
		pass(2 * time.Second)
		r.want("k", 9)
	})
}

func TestRefreshesAreBoundedAndEndWithClose(t *testing.T) {
	on(t, "memory", func(c *typed.Config[user]) { c.RefreshAfter, c.MaxRefreshes = time.Minute, 3 }, func(r *rig) {
		c, keys := r.users[0], numbered("k", 17_000)
		_, err := c.GetMany(r.Context(), keys)
		must(r, err)
		r.db.delay = time.Hour
		pass(2 * time.Minute)
		for _, key := range keys {
			_, _ = c.Get(r.Context(), key)
		}
		pass(90 * time.Second) // the first three time out
		must(r, c.Close())
		if s := c.Stats(); r.db.most != 3 || r.db.running != 0 || s.Refreshes != 6 || s.RefreshesDropped != 17_000-16_384 {
			r.Errorf("%d at once, %d still running, %+v", r.db.most, r.db.running, s)
		}
		_, err = c.Get(r.Context(), "k0")
		for _, err := range []error{err, c.Put(r.Context(), "k0", user{}), c.Delete(r.Context(), "k0"), c.Clear(r.Context())} {
			if !errors.Is(err, coopcache.ErrClosed) {
				r.Errorf("after Close got %v", err)
			}
		}
	})
}

func TestRefreshOutlivesItsReadKeepsItsValuesAndSurvivesAPanic(t *testing.T) {
	type tenant struct{}
	on(t, "memory", nil, func(r *rig) {
		var loads atomic.Int64
		c := open(r, typed.Config[string]{Cache: r.under[0], Name: "n", RefreshAfter: time.Second, Load: func(ctx context.Context, _ string) (string, error) {
			if pass(time.Millisecond); loads.Add(1) == 2 {
				panic("boom")
			}
			return ctx.Value(tenant{}).(string), ctx.Err()
		}})
		for i, want := range []string{"a", "a", "a", "c"} {
			ctx, cancel := context.WithCancel(context.WithValue(r.Context(), tenant{}, "abcd"[i:i+1]))
			if got, err := c.Get(ctx, "k"); got != want {
				r.Errorf("read %d got %q, %v; want %q", i, got, err, want)
			}
			cancel()
			pass(2 * time.Second)
		}
	})
}

func TestLoaderSlowerThanThePeriodStillRenewsTheValue(t *testing.T) {
	onEach(t, func(c *typed.Config[user]) { c.RefreshAfter = time.Second }, func(r *rig) {
		r.db.delay = 5 * time.Second
		r.want("k", 0)
		for edition := 1; edition <= 3; edition++ {
			r.nextEdition()
			pass(2 * time.Second)
			for range 4 {
				r.want("k", edition-1)
				pass(1100 * time.Millisecond)
			}
			pass(time.Second)
			r.want("k", edition)
		}
		r.wantCalls(4)
	})
}
