package typed_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/typed"
)

func TestCrowdSharesOneLoadUntilTheValueExpires(t *testing.T) {
	onEach(t, func(c *typed.Config[user]) { c.TTL = 10 * time.Second }, func(r *rig) {
		together(30, func(int) { r.want("42", 0) })
		r.wantCalls(1)
		r.nextEdition()
		pass(9 * time.Second)
		r.want("42", 0)
		pass(time.Second)
		r.want("42", 1)
		r.wantCalls(1)
	})
}

func TestAbsentKeyIsRememberedForItsOwnTime(t *testing.T) {
	onEach(t, func(c *typed.Config[user]) { c.NotFoundTTL = time.Minute }, func(r *rig) {
		together(30, func(int) { r.wantError("nobody", coopcache.ErrNotFound) })
		r.wantCalls(1)
		pass(time.Minute)
		r.wantError("nobody", coopcache.ErrNotFound)
		r.wantCalls(1)
		must(r, r.users[1].Put(r.Context(), "nobody", user{"nobody", 7}))
		r.want("nobody", 7)
	})
}

func TestWaitersShareAbsenceAndFailureButNeitherIsStored(t *testing.T) {
	onEach(t, nil, func(r *rig) {
		for _, want := range []error{coopcache.ErrNotFound, coopcache.ErrNotFound, errDown, errDown} {
			if errors.Is(want, errDown) {
				r.fail(errDown)
			}
			together(30, func(i int) {
				if _, err := r.users[i%3].Get(r.Context(), "nobody"); !errors.Is(err, want) {
					r.Errorf("got %v, want %v", err, want)
				}
			})
			r.wantCalls(1)
		}
	})
}

func TestWritesReachEveryNode(t *testing.T) {
	onEach(t, nil, func(r *rig) {
		r.want("a", 0)
		r.want("b", 0)
		must(r, r.users[0].Put(r.Context(), "a", user{"a", 9}))
		r.want("a", 9)
		r.nextEdition()
		must(r, r.users[1].Delete(r.Context(), "a"))
		r.want("a", 1)
		r.want("b", 0)
		r.nextEdition()
		must(r, r.users[2].Clear(r.Context()))
		r.want("a", 2)
		r.want("b", 2)
		r.wantCalls(5)
	})
}

func TestReadAfterClearTakesNothingFromAnEarlierLoad(t *testing.T) {
	for _, wasAbsent := range []bool{false, true} {
		onEach(t, nil, func(r *rig) {
			r.db.delay, r.db.gone = time.Second, wasAbsent
			var early sync.WaitGroup
			early.Go(func() { _, _ = r.users[0].Get(r.Context(), "42") })
			pass(100 * time.Millisecond)
			r.db.change(func() { r.db.edition, r.db.gone = 1, false })
			must(r, r.users[1].Clear(r.Context()))
			together(6, func(int) { r.want("42", 1) })
			early.Wait()
			r.wantCalls(2)
		})
	}
}

func TestNamesAreKeptApart(t *testing.T) {
	m, loads := newMemory(t), 0
	named := func(name string) *typed.Cache[string] {
		return open(t, typed.Config[string]{Cache: m, Name: name, Load: func(_ context.Context, key string) (string, error) {
			loads++
			return name + "|" + key, nil
		}})
	}
	check := func() {
		for _, pair := range [][2]string{{"a", "b:c"}, {"a:b", "c"}, {"a:", ":c"}, {"a", ""}, {"b", ""}, {"a", "\xff\x00 /"}} {
			if got, err := named(pair[0]).Get(t.Context(), pair[1]); got != pair[0]+"|"+pair[1] {
				t.Errorf("%q: got %q, %v", pair, got, err)
			}
		}
	}
	check()
	must(t, named("a").Clear(t.Context()))
	if check(); loads != 6+3 {
		t.Errorf("%d loads, want 6 and then those of the cleared name", loads)
	}
}

func TestLosingTheGenerationClearsAndNeverRevives(t *testing.T) {
	on(t, "memory", nil, func(r *rig) {
		r.want("a", 0)
		r.nextEdition()
		must(r, r.users[0].Clear(r.Context()))
		r.want("b", 1)
		r.nextEdition()
		must(r, r.under[0].Delete(r.Context(), "\x00pin/typed:5:users:"))
		r.want("a", 2)
		r.want("b", 2)
		r.nextEdition()
		must(r, r.under[0].Put(r.Context(), "\x00pin/typed:5:users:", coopcache.Object{Value: []byte("junk")}))
		r.want("a", 3)
	})
}

func TestCallersOnANodeThatIsCutOffStillShareALoad(t *testing.T) {
	on(t, "array", nil, func(r *rig) {
		r.net.Isolate("a")
		pass(10 * time.Second)
		together(20, func(i int) {
			pass(time.Duration(i) * time.Millisecond)
			if u, err := r.users[0].Get(r.Context(), "42"); u.Name != "42" {
				r.Errorf("got %+v, %v", u, err)
			}
		})
		r.wantCalls(1)
	})
}

func TestExpiredValueCoversForAFailureUnlessAWriteRemovedIt(t *testing.T) {
	onEach(t, func(c *typed.Config[user]) { c.TTL, c.StaleIfError = time.Minute, time.Minute }, func(r *rig) {
		keys := []string{"kept", "deleted", "healed"}
		_, err := r.users[0].GetMany(r.Context(), keys)
		must(r, err)
		r.nextEdition()
		pass(time.Minute)
		r.want("healed", 1)
		r.fail(errDown)
		r.want("kept", 0)
		must(r, r.users[0].Delete(r.Context(), "deleted"))
		r.wantError("deleted", errDown)
		if found, err := r.users[1].GetMany(r.Context(), keys); len(found) != 2 || found["kept"].Name != "kept" || !errors.Is(err, errDown) {
			r.Errorf("got %v, %v", found, err)
		}
		if got := r.users[1].Stats().Stale; got != 2 {
			r.Errorf("Stale is %d, want 2", got)
		}
		pass(time.Minute)
		r.wantError("kept", errDown)
		r.want("healed", 1)
		must(r, r.users[0].Clear(r.Context()))
		r.wantError("healed", errDown)
	})
}

func TestPrivateValueIsNotStored(t *testing.T) {
	loads := 0
	c := open(t, typed.Config[int]{Cache: newMemory(t), Name: "n", Load: func(context.Context, string) (int, error) {
		loads++
		return loads, coopcache.ErrPrivate
	}})
	for want := 1; want <= 2; want++ {
		if got, err := c.Get(t.Context(), "k"); got != want || err != nil {
			t.Errorf("got %d, %v; want %d", got, err, want)
		}
	}
}

func TestWhatIsTooLargeIsRefusedAndSparesTheRestOfItsBatch(t *testing.T) {
	long := strings.Repeat("k", coopcache.MaxKeySize)
	onEach(t, nil, func(r *rig) {
		r.wantError(long, coopcache.ErrTooLarge)
		if found, err := r.users[0].GetMany(r.Context(), []string{"a", long, "z"}); len(found) != 2 || !errors.Is(err, coopcache.ErrTooLarge) {
			r.Errorf("got %d values and %v", len(found), err)
		}
	})
}

func TestStatsCountEachKeyOnce(t *testing.T) {
	on(t, "memory", func(c *typed.Config[user]) { c.NotFoundTTL = time.Minute }, func(r *rig) {
		c := r.users[0]
		for range 2 {
			_, _ = c.GetMany(r.Context(), []string{"a", "a", "b", "nobody"})
		}
		r.fail(errDown)
		_, _ = c.Get(r.Context(), "c")
		if got, want := c.Stats(), (typed.Stats{Hits: 3, Misses: 4, Loads: 2, LoadErrors: 1}); got != want {
			r.Errorf("got %+v, want %+v", got, want)
		}
	})
}

func TestBadConfigNamesItsCause(t *testing.T) {
	for want, spoil := range map[string]func(*typed.Config[int]){
		"Cache is nil":         func(c *typed.Config[int]) { c.Cache = nil },
		"Name has 0":           func(c *typed.Config[int]) { c.Name = "" },
		"LoadMany are nil":     func(c *typed.Config[int]) { c.Load = nil },
		"MaxBatch is -1":       func(c *typed.Config[int]) { c.MaxBatch = -1 },
		"TTL is -1s":           func(c *typed.Config[int]) { c.TTL = -time.Second },
		"RefreshAfter is 1s":   func(c *typed.Config[int]) { c.TTL, c.RefreshAfter = time.Second, time.Second },
		"but no value expires": func(c *typed.Config[int]) { c.StaleIfError = time.Second },
	} {
		cfg := typed.Config[int]{Cache: newMemory(t), Name: "n", Load: func(context.Context, string) (int, error) { return 0, nil }}
		spoil(&cfg)
		if _, err := typed.New(cfg); !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
