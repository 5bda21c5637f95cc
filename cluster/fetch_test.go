package cluster

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
)

type result struct {
	obj coopcache.Object
	err error
}

// crowd fetches key from count callers at once, spread over the nodes.
func (a *array) crowd(count int, key string, load coopcache.Loader, ids ...string) []result {
	results := make([]result, count)
	var wg sync.WaitGroup
	for i := range results {
		wg.Go(func() { results[i].obj, results[i].err = a.node(ids[i%len(ids)]).Fetch(a.Context(), key, load) })
	}
	wg.Wait()
	return results
}

func (a *array) slowly(d time.Duration, value string, err error) coopcache.Loader {
	return func(ctx context.Context, _ string) (coopcache.Object, error) {
		a.loads.Add(1)
		select {
		case <-time.After(d):
			return object(value), err
		case <-ctx.Done():
			return coopcache.Object{}, ctx.Err()
		}
	}
}

// begin starts a fetch, and lets it take the lease or join the waiters.
func (a *array) begin(ctx context.Context, id, key string, load coopcache.Loader) <-chan result {
	done, n := make(chan result, 1), a.node(id)
	go func() {
		defer func() {
			if p := recover(); p != nil {
				done <- result{err: fmt.Errorf("panic: %v", p)}
			}
		}()
		obj, err := n.Fetch(ctx, key, load)
		done <- result{obj, err}
	}()
	pass(20 * time.Millisecond)
	return done
}

func (a *array) wantResults(results []result, value string, loads int64) {
	a.Helper()
	for _, r := range results {
		if r.err != nil || string(r.obj.Value) != value {
			a.Fatalf("got %q, %v; want %q", r.obj.Value, r.err, value)
		}
	}
	if got := a.loads.Swap(0); got != loads {
		a.Errorf("%d loads, want %d", got, loads)
	}
}

func TestSimultaneousColdRequestsLoadOnce(t *testing.T) {
	onEachPlacer(t, 4, func(a *array) {
		for _, d := range cases(0, 3*time.Millisecond, 50*time.Second, 3*time.Second) {
			a.wantResults(a.crowd(300, d.String(), a.slowly(d, "v", nil), a.ids()...), "v", 1)
		}
	})
}

func TestReadsNameTheirTier(t *testing.T) {
	inArray(t, 3, nil, func(a *array) {
		key := a.keyOf("a", "b")
		var got []string
		for _, id := range []string{"c", "c", "c", "a"} {
			obj, err := a.node(id).Fetch(a.Context(), key, a.load)
			a.must(err)
			got = append(got, string(obj.Tier))
		}
		if got := strings.Join(got, " "); got != "origin peer memory memory" {
			a.Errorf("tiers: %s", got)
		}
	})
}

func TestRemoteNotFoundIsAMissAndOneLoad(t *testing.T) {
	inArray(t, 4, nil, func(a *array) {
		for _, r := range a.crowd(40, "k", a.slowly(time.Second, "", fmt.Errorf("row 7: %w", coopcache.ErrNotFound)), a.ids()...) {
			if !errors.Is(r.err, coopcache.ErrNotFound) {
				a.Fatal(r.err)
			}
		}
		a.wantResults(nil, "", 1)
		if errs := a.sum(func(s Stats) int64 { return s.Ownerless + s.Failovers }); errs != 0 {
			a.Errorf("%d reads treated the miss as a fault", errs)
		}
	})
}

func TestWaitersGetTheLoadersError(t *testing.T) {
	inArray(t, 3, nil, func(a *array) {
		key, broken := a.keyOf("a"), errors.New("origin is broken")
		holder := a.begin(a.Context(), "b", key, a.slowly(time.Second, "", broken))
		near, far := a.begin(a.Context(), "b", key, a.load), a.begin(a.Context(), "c", key, a.load)
		if h, n := (<-holder).err, (<-near).err; !errors.Is(h, broken) || !errors.Is(n, broken) {
			a.Errorf("on the loader's node: %v and %v", h, n)
		}
		if err := (<-far).err; !errors.Is(err, ErrLoad) || !strings.Contains(err.Error(), broken.Error()) {
			a.Errorf("on another node: %v", err)
		}
		a.wantResults(nil, "", 1)
		a.wantValue(key, "", a.ids()...)
	})
}

func TestPrivateLoadReleasesAllWaitersAtOnce(t *testing.T) {
	inArray(t, 4, nil, func(a *array) {
		var results []result
		took := timed(func() { results = a.crowd(20, "k", a.slowly(time.Second, "mine", coopcache.ErrPrivate), a.ids()...) })
		a.wantResults(results, "mine", 20)
		if took > 2100*time.Millisecond || results[0].obj.Version != 0 {
			a.Errorf("took %v; version %d", took, results[0].obj.Version)
		}
		a.wantValue("k", "", a.ids()...)
	})
}

func TestLeasePassesToAWaiter(t *testing.T) {
	for _, how := range []string{"cancel", "panic", "kill", "freeze", "kill the owner", "freeze the owner"} {
		t.Run(how, func(t *testing.T) {
			inArray(t, 4, nil, func(a *array) {
				key := a.keyOf("a", "b")
				ctx, cancel := context.WithCancel(a.Context())
				defer cancel()
				a.begin(ctx, "c", key, func(ctx context.Context, _ string) (coopcache.Object, error) {
					if <-ctx.Done(); how == "panic" {
						panic("loader")
					}
					return coopcache.Object{}, ctx.Err()
				})
				waiters := []<-chan result{a.begin(a.Context(), "b", key, a.load), a.begin(a.Context(), "d", key, a.load)}
				switch how {
				case "kill":
					a.kill("c")
				case "freeze":
					defer a.freeze("c")()
				case "kill the owner":
					a.kill("a")
				case "freeze the owner":
					defer a.freeze("a")()
				default:
					cancel()
				}
				if took := timed(func() { a.wantResults([]result{<-waiters[0], <-waiters[1]}, "value of "+key, 1) }); took > 3*time.Second {
					a.Errorf("took %v", took)
				}
			})
		})
	}
}

func TestWaitIsBounded(t *testing.T) {
	inArray(t, 3, func(c *Config) { c.MaxWait = 5 * time.Second }, func(a *array) {
		holder := a.begin(a.Context(), "a", "k", a.slowly(10*time.Second, "late", nil))
		if took := timed(func() { a.wantResults(a.crowd(2, "k", a.load, "b"), "value of k", 3) }); took > 6*time.Second {
			a.Errorf("waited %v", took)
		}
		ctx, cancel := context.WithTimeout(a.Context(), time.Second)
		defer cancel()
		if r := <-a.begin(ctx, "c", "k", a.load); !errors.Is(r.err, context.DeadlineExceeded) {
			a.Errorf("a waiter whose context ended got %v", r.err)
		}
		waiter := a.begin(a.Context(), "c", "k", a.load)
		a.stop("c")
		if r := <-waiter; !errors.Is(r.err, coopcache.ErrClosed) {
			a.Errorf("a waiter whose node closed got %v", r.err)
		}
		<-holder
	})
}

func TestWriteVoidsLease(t *testing.T) {
	inArray(t, 4, nil, func(a *array) {
		holder := a.begin(a.Context(), "a", "put", a.slowly(time.Second, "old", nil))
		waiter := a.begin(a.Context(), "b", "put", a.load)
		a.must(a.node("c").Put(a.Context(), "put", object("new")))
		a.wantResults([]result{<-waiter}, "new", 1)
		if r := <-holder; string(r.obj.Value) != "old" || r.obj.Version != 0 {
			a.Errorf("the holder got %+v", r)
		}
		a.wantValue("put", "new", a.ids()...)

		holder = a.begin(a.Context(), "a", "delete", a.slowly(time.Second, "old", nil))
		a.must(a.node("c").Delete(a.Context(), "delete"))
		<-holder
		a.wantValue("delete", "", a.ids()...)
	})
}

func TestRefreshSharesOneLoadAndKeepsTheOldObjectMeanwhile(t *testing.T) {
	inArray(t, 4, func(c *Config) { c.MaxHotAge = 3 * time.Second }, func(a *array) {
		a.must(a.node("a").Put(a.Context(), "k", object("old")))
		a.settle()
		a.wantValue("k", "old", a.ids()...)
		old, _ := a.node("a").Get(a.Context(), "k")
		results := make([]result, 3)
		var wg sync.WaitGroup
		for i, id := range []string{"a", "b", "c"} {
			wg.Go(func() {
				results[i].obj, results[i].err = a.node(id).Refresh(a.Context(), "k", old.Version, a.slowly(time.Second, "new", nil))
			})
		}
		pass(100 * time.Millisecond)
		a.wantValue("k", "old", a.ids()...)
		wg.Wait()
		a.wantResults(results, "new", 1)
		a.wantValue("k", "new", "a", "b", "c")
		pass(3 * time.Second)
		a.wantValue("k", "new", "d")
	})
}

func TestDisagreeingListsDoNotDeadlockAKey(t *testing.T) {
	inArray(t, 2, nil, func(a *array) {
		// Each thinks that the other owns nearly everything.
		a.setListOf("a", Static{{ID: "a", Weight: 1e-9}, {ID: "b"}})
		a.setListOf("b", Static{{ID: "a"}, {ID: "b", Weight: 1e-9}})
		a.settle()
		took := timed(func() { a.wantResults(a.crowd(50, "k", a.slowly(time.Second, "v", nil), "a", "b"), "v", 2) })
		if took > 1100*time.Millisecond {
			a.Errorf("took %v", took)
		}
	})
}

func TestAnyBytesAreAKey(t *testing.T) {
	inArray(t, 3, nil, func(a *array) {
		keys := []string{"", "a b", "a+b", "a%20b", "a/b", "a%2Fb", "a//b", "a/../b", "a?b#c", "\x00", "\xff\n", strings.Repeat("k", coopcache.MaxKeySize)}
		for _, key := range keys {
			a.crowd(1, key, a.load, "a")
		}
		for _, key := range keys {
			a.wantValue(key, "value of "+key, a.ids()...)
		}
	})
}

func TestLimitsAndExpiry(t *testing.T) {
	inArray(t, 2, nil, func(a *array) {
		n, ctx := a.node("a"), a.Context()
		long, huge := strings.Repeat("k", coopcache.MaxKeySize+1), coopcache.Object{Value: make([]byte, coopcache.MaxValueSize+1)}
		_, longKey := n.Fetch(ctx, long, a.load)
		_, hugeLoad := n.Fetch(ctx, "k", func(context.Context, string) (coopcache.Object, error) { return huge, nil })
		for i, err := range []error{longKey, hugeLoad, n.Put(ctx, "k", huge), n.Put(ctx, "k", coopcache.Object{Version: 1 << 63})} {
			if !errors.Is(err, coopcache.ErrTooLarge) {
				a.Errorf("case %d: %v", i, err)
			}
		}
		a.must(n.Delete(ctx, long))
		a.wantValue(long, "", "a")

		a.must(n.Put(ctx, "k", coopcache.Object{Value: []byte("v"), Expires: time.Now().Add(5 * time.Second)}))
		a.wantValue("k", "v", "a", "b")
		pass(5 * time.Second)
		a.wantValue("k", "", "a", "b")
	})
}
