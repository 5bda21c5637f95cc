package typed_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/coopcache/coopcache/typed"
)

func TestOneLoadCoversAllThatABatchLacks(t *testing.T) {
	onEach(t, func(c *typed.Config[user]) { c.NotFoundTTL = time.Hour }, func(r *rig) {
		r.want("cleared", 0)
		must(r, r.users[0].Clear(r.Context()))
		r.want("k3", 0)
		r.wantCalls(2)
		keys := append(numbered("k", 100), "nobody", "cleared", "k3", "")
		for _, c := range r.users {
			if found, err := c.GetMany(r.Context(), keys); len(found) != 102 || found["k7"].Name != "k7" || err != nil {
				r.Errorf("got %d values and %v", len(found), err)
			}
		}
		if r.wantCalls(1); r.db.loads["k3"] != 1 {
			r.Error("a cached key was loaded again")
		}
		if found, err := r.users[0].GetMany(r.Context(), nil); found == nil || err != nil {
			r.Errorf("no keys gave %v, %v", found, err)
		}
	})
}

func TestOverlappingBatchesLoadEachKeyOnce(t *testing.T) {
	onEach(t, func(c *typed.Config[user]) { c.NotFoundTTL = time.Hour }, overlap)
	t.Run("array, with Load alone", func(t *testing.T) {
		on(t, "array", func(c *typed.Config[user]) { c.NotFoundTTL, c.LoadMany = time.Hour, nil }, overlap)
	})
}

func overlap(r *rig) {
	all := slices.Concat(numbered("k", 400), numbered("no", 100))
	together(300, func(i int) {
		rng, keys, present := rand.New(rand.NewPCG(1, uint64(i))), make([]string, 20), 0
		for j, k := range rng.Perm(len(all))[:len(keys)] {
			if keys[j] = all[k]; k < 400 {
				present++
			}
		}
		pass(time.Duration(rng.IntN(60)) * time.Millisecond)
		if i%10 == 0 {
			_, _ = r.users[i%3].Get(r.Context(), keys[0])
		}
		found, err := r.users[i%3].GetMany(r.Context(), keys)
		if len(found) != present || err != nil {
			r.Errorf("got %d values of %d, and %v", len(found), present, err)
		}
		for key, u := range found {
			if u.Name != key {
				r.Errorf("%q has the value of %q", key, u.Name)
			}
		}
	})
	for _, key := range all {
		if r.db.loads[key] != 1 {
			r.Errorf("%q was loaded %d times", key, r.db.loads[key])
		}
	}
}

func TestMaxBatchSplitsALoad(t *testing.T) {
	onEach(t, func(c *typed.Config[user]) { c.MaxBatch = 10 }, func(r *rig) {
		if found, err := r.users[0].GetMany(r.Context(), numbered("k", 25)); len(found) != 25 {
			r.Errorf("got %d values and %v", len(found), err)
		}
		r.wantCalls(3)
	})
}

func TestWaitingBatchesGetTheErrorOfTheLoad(t *testing.T) {
	for _, kind := range []string{"memory", "array"} {
		on(t, kind, nil, func(r *rig) {
			r.want("k0", 0)
			r.fail(errDown)
			together(9, func(i int) {
				if found, err := r.users[i%3].GetMany(r.Context(), numbered("k", 30)); len(found) != 1 || !errors.Is(err, errDown) {
					r.Errorf("got %d values and %v", len(found), err)
				}
			})
			if r.db.loads["k1"] != 1 || r.db.loads["k29"] != 1 {
				r.Errorf("loads: %v", r.db.loads)
			}
		})
	}
}

func TestBatchThatIsCancelledOrPanicsFailsNoOther(t *testing.T) {
	for _, panics := range []bool{false, true} {
		onEach(t, nil, func(r *rig) {
			keys := numbered("k", 10)
			ctx, cancel := context.WithTimeout(r.Context(), time.Second)
			defer cancel()
			first := open(r, typed.Config[user]{Cache: r.under[0], Name: "users", LoadMany: func(ctx context.Context, _ []string) (map[string]user, error) {
				if <-ctx.Done(); panics {
					panic("boom")
				}
				return nil, ctx.Err()
			}})
			var wg sync.WaitGroup
			wg.Go(func() {
				defer func() {
					if got := recover(); (got == "boom") != panics {
						r.Errorf("recovered %v", got)
					}
				}()
				if _, err := first.GetMany(ctx, keys); !errors.Is(err, context.DeadlineExceeded) {
					r.Errorf("got %v", err)
				}
			})
			pass(500 * time.Millisecond)
			began := time.Now()
			if found, err := r.users[1].GetMany(r.Context(), keys); len(found) != 10 || err != nil || time.Since(began) > time.Second {
				r.Errorf("got %d values and %v after %v", len(found), err, time.Since(began))
			}
			wg.Wait()
		})
	}
}

func TestDeleteDuringABatchVoidsOnlyItsKey(t *testing.T) {
	onEach(t, nil, func(r *rig) {
		r.db.delay = time.Second
		together(2, func(i int) {
			if i == 0 {
				_, _ = r.users[0].GetMany(r.Context(), []string{"a", "b", "c"})
				return
			}
			pass(500 * time.Millisecond)
			r.nextEdition()
			must(r, r.users[1].Delete(r.Context(), "b"))
		})
		r.want("a", 0)
		r.want("b", 1)
		r.want("c", 0)
	})
}

func TestLoadMayReadOtherKeysOfItsBatchAndItsPanicReachesTheCaller(t *testing.T) {
	var sums *typed.Cache[int]
	sums = open(t, typed.Config[int]{Cache: newMemory(t), Name: "sums", Load: func(ctx context.Context, key string) (int, error) {
		n, err := strconv.Atoi(key)
		if err != nil {
			panic("boom")
		} else if n == 0 {
			return 0, nil
		}
		below, err := sums.Get(ctx, strconv.Itoa(n-1))
		return below + n, err
	}})
	if found, err := sums.GetMany(t.Context(), numbered("", 50)); found["49"] != 49*50/2 {
		t.Errorf("got %v, %v", found, err)
	}
	defer func() {
		if got := recover(); got != "boom" {
			t.Errorf("recovered %v", got)
		}
	}()
	_, _ = sums.GetMany(t.Context(), []string{"60", "x"})
}

// A caller that gives up while its owners grant it leases leaves those behind. To end
// them must not end the leases of another batch on its node, which is still loading.
func TestAbandonedBatchDoesNotEndOtherLeasesOfItsNode(t *testing.T) {
	on(t, "array", nil, func(r *rig) {
		abandoned, loading := numbered("abandoned", 30), numbered("loading", 30)
		slow := &database{delay: 500 * time.Millisecond, loads: map[string]int{}}
		neighbour := open(r, typed.Config[user]{Cache: r.under[0], Name: "users", LoadMany: slow.loadMany})
		r.want("first", 0)

		// A call takes 2 ms, and the second asks for the leases.
		hurried, cancel := context.WithTimeout(r.Context(), 3500*time.Microsecond)
		defer cancel()
		if _, err := r.users[0].GetMany(hurried, abandoned); !errors.Is(err, context.DeadlineExceeded) {
			r.Fatalf("the hurried batch got %v, want its deadline", err)
		}
		together(2, func(i int) {
			c, keys := neighbour, loading
			if i == 1 {
				pass(10 * time.Millisecond)
				c, keys = r.users[1], slices.Concat(abandoned, loading)
			}
			if found, err := c.GetMany(r.Context(), keys); err != nil || len(found) != len(keys) {
				r.Errorf("got %d of %d keys, %v", len(found), len(keys), err)
			}
		})
		for _, key := range loading {
			if loads := slow.loads[key] + r.db.loads[key]; loads != 1 {
				r.Errorf("%q was loaded %d times, want once", key, loads)
			}
		}
	})
}
