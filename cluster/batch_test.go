package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/store"
)

func batchKeys(n int) (keys []string) {
	for i := range n {
		keys = append(keys, fmt.Sprint("k", i))
	}
	return keys
}

func eachBy(load coopcache.Loader) coopcache.BatchLoader {
	return func(ctx context.Context, keys []string) []coopcache.Result {
		results := make([]coopcache.Result, len(keys))
		for i, key := range keys {
			results[i].Object, results[i].Err = load(ctx, key)
		}
		return results
	}
}

// fetchBatch checks a batch's values, and how many keys it loads. It returns the calls that it sent.
func (a *array) fetchBatch(id string, keys []string, wantLoads int64) (calls int64) {
	a.Helper()
	n := a.node(id)
	before, loadsBefore := n.Stats(), a.loads.Load()
	for i, r := range n.FetchMany(a.Context(), keys, nil, eachBy(a.load)) {
		if r.Err != nil || string(r.Object.Value) != "value of "+keys[i] || r.Object.Tier == "" {
			a.Fatalf("%.20s: got %+v", keys[i], r)
		}
	}
	after := n.Stats()
	if loads := a.loads.Load() - loadsBefore; loads != wantLoads || after.Loads-before.Loads != min(loads, 1) {
		a.Errorf("%d keys were loaded in %d calls, want %d in one", loads, after.Loads-before.Loads, wantLoads)
	}
	return after.ReadCalls - before.ReadCalls
}

func TestBatchMakesOneCallToEachOwner(t *testing.T) {
	inArray(t, 3, nil, func(a *array) {
		keys := batchKeys(300)
		if calls := a.fetchBatch("a", keys, 300); calls != 2*3 {
			t.Errorf("a cold batch made %d calls; want one to each peer to ask, to search and to store", calls)
		}
		if calls, again := a.fetchBatch("b", keys, 0), a.fetchBatch("b", keys, 0); calls != 2 || again != 0 {
			t.Errorf("a warm batch made %d calls, and %d with hot copies", calls, again)
		}
		c := a.node("c")
		results := c.GetMany(a.Context(), append(keys, "absent", strings.Repeat("k", coopcache.MaxKeySize+1)))
		for i, r := range results {
			if i < 300 && string(r.Object.Value) != "value of "+keys[i] || (i >= 300) != errors.Is(r.Err, coopcache.ErrNotFound) {
				t.Errorf("key %d: %+v", i, r)
			}
		}
		if s := c.Stats(); s.ReadCalls != 2 || s.Reads != 302 || s.LocalHits+s.PeerHits != 300 || s.GetMisses != 2 {
			t.Errorf("%+v", s)
		}
		if served, got := a.sum(func(s Stats) int64 { return s.Served }), a.sum(func(s Stats) int64 { return s.PeerHits }); served != got {
			t.Errorf("%d objects were served, and %d received", served, got)
		}
		a.fetchBatch("a", []string{"twice", "twice"}, 1)
	})
}

func TestMemberOfTheFirstReleaseIsAskedKeyByKey(t *testing.T) {
	watch := func(c *Config) {
		if c.Transport.Addr() == "c" {
			asFirstRelease(c)
		}
	}
	inArray(t, 3, watch, func(a *array) {
		keys, owned := batchKeys(300), int64(0)
		for _, key := range keys {
			if a.node("a").Placer().Owner(key) == "c" {
				owned++
			}
		}
		a.fetchBatch("a", keys, 300)
		if calls := a.fetchBatch("b", keys, 0); calls != 1+owned {
			t.Errorf("%d calls, want one to a and %d to c", calls, owned)
		}
	})
}

func TestBatchOfAnySizeIsSplitToFitItsCalls(t *testing.T) {
	inArray(t, 2, func(c *Config) { c.Copies, c.MaxHotBytes, c.MaxBytes = 1, -1, 256<<20 }, func(a *array) {
		many := batchKeys(3 * protocol.MaxParts)
		for i := range 600 {
			many[i] += strings.Repeat("-", coopcache.MaxKeySize-10)
		}
		a.fetchBatch("a", many, int64(len(many)))
		a.fetchBatch("b", many, 0)

		sizes := map[string]int{"empty": 0, "largest": coopcache.MaxValueSize, "over": protocol.MaxPartValue + 1}
		keys := []string{"empty", "largest", "over"}
		for i := range 14 {
			keys = append(keys, fmt.Sprint("large", i))
			sizes[keys[len(keys)-1]] = protocol.MaxPartValue
		}
		load := eachBy(func(_ context.Context, key string) (coopcache.Object, error) {
			return coopcache.Object{Value: bytes.Repeat([]byte(key[len(key)-1:]), sizes[key])}, nil
		})
		for _, id := range []string{"a", "b", "a"} {
			for i, r := range a.node(id).FetchMany(a.Context(), keys, nil, load) {
				if key := keys[i]; r.Object.Version == 0 || len(r.Object.Value) != sizes[key] || bytes.Count(r.Object.Value, []byte(key[len(key)-1:])) != sizes[key] {
					t.Errorf("%s: %d bytes, version %d, %v", key, len(r.Object.Value), r.Object.Version, r.Err)
				}
			}
			load = nil
		}
	})
}

type slowReads struct{ coopcache.Store }

func (s slowReads) Get(ctx context.Context, key string) (coopcache.Object, error) {
	pass(20 * time.Millisecond)
	return s.Store.Get(ctx, key)
}

func TestSlowStoreDoesNotMakeABatchTimeOut(t *testing.T) {
	inArray(t, 2, func(c *Config) {
		m, _ := store.NewMemory(store.Config{})
		c.Store = slowReads{m}
	}, func(a *array) {
		failures := func(s Stats) int64 { return s.CallErrors + s.Failovers }
		atStart := a.sum(failures)
		a.fetchBatch("a", batchKeys(300), 300)
		a.fetchBatch("b", batchKeys(300), 0)
		if errs := a.sum(failures) - atStart; errs != 0 {
			t.Errorf("%d calls failed", errs)
		}
	})
}

func TestBatchSurvivesADeadOwnerAndFindsPreviousOnes(t *testing.T) {
	inArray(t, 3, noHot, func(a *array) {
		keys := batchKeys(200)
		a.fetchBatch("a", keys, 200)
		a.settle()
		a.kill("c")
		a.fetchBatch("a", keys, 0)
		a.start("c", func(c *Config) { c.RestoreRate = 1 })
		a.fetchBatch("c", keys, 0)
		if a.node("c").Stats().Handovers == 0 {
			t.Error("no key came from another holder")
		}
		a.net.Isolate("a")
		pass(5 * time.Second)
		a.fetchBatch("a", keys, 200)
	})
}

// holdBatch has a node take the leases of keys, and keep them until the test ends.
func (a *array) holdBatch(id string, keys []string) (end func()) {
	ctx, cancel := context.WithCancel(a.Context())
	var wg sync.WaitGroup
	wg.Go(func() {
		a.node(id).FetchMany(ctx, keys, nil, func(context.Context, []string) []coopcache.Result { <-ctx.Done(); return nil })
	})
	pass(100 * time.Millisecond)
	return func() { cancel(); wg.Wait() }
}

func TestLeasesOfASilentHolderPassOnTogether(t *testing.T) {
	inArray(t, 2, nil, func(a *array) {
		a.start("client", asClient)
		keys := batchKeys(200)
		defer a.holdBatch("client", keys)()
		defer a.freeze("client")()
		if took := timed(func() { a.fetchBatch("a", keys, 200) }); took > 2*time.Second {
			t.Errorf("took %v, want about one Timeout", took)
		}
	})
}

func TestBatchLoadsForItselfAfterMaxWait(t *testing.T) {
	inArray(t, 3, func(c *Config) { c.MaxWait = 5 * time.Second }, func(a *array) {
		keys := batchKeys(100)
		defer a.holdBatch("b", keys)()
		if took := timed(func() { a.fetchBatch("a", keys, 100) }); took < 5*time.Second || took > 6*time.Second {
			t.Errorf("took %v, want MaxWait", took)
		}
	})
}

func TestListedErrorsKeepTheirIdentityOnEveryNode(t *testing.T) {
	lists := map[string][]error{"a": {io.EOF, fs.ErrPermission}, "b": {fs.ErrPermission, fs.ErrExist, io.EOF}, "c": {io.EOF, fs.ErrPermission}}
	for _, oldOwner := range []bool{false, true} {
		inArray(t, 4, func(c *Config) {
			if c.Errors = lists[c.Transport.Addr()]; oldOwner && c.Errors == nil {
				asFirstRelease(c)
			}
		}, func(a *array) {
			key := a.keyOf("d")
			for _, is := range [][]error{{io.EOF}, {io.EOF, fs.ErrPermission}, {coopcache.ErrNotFound, io.EOF}, {context.DeadlineExceeded}} {
				var wg sync.WaitGroup
				for i := range 30 {
					wg.Go(func() {
						_, err := a.node("abc"[i%3:][:1]).Fetch(a.Context(), key, func(context.Context, string) (coopcache.Object, error) {
							pass(50 * time.Millisecond)
							return coopcache.Object{}, fmt.Errorf("reading: %w", errors.Join(is...))
						})
						if !errors.Is(err, is[0]) || !errors.Is(err, is[len(is)-1]) || errors.Is(err, fs.ErrExist) || !strings.HasSuffix(err.Error(), is[len(is)-1].Error()) {
							t.Errorf("got %q, want it to be %v", err, is)
						}
					})
				}
				wg.Wait()
			}
			if loads := a.sum(func(s Stats) int64 { return s.Loads }); loads != 4 {
				t.Errorf("%d loads, want one for each error", loads)
			}
		})
	}
}

func TestErrorsThatCannotBeToldApartAreRefused(t *testing.T) {
	inArray(t, 1, nil, func(a *array) {
		tr, err := a.net.Listen("b")
		a.must(err)
		for _, list := range [][]error{{nil}, {io.EOF, errors.New("EOF")}, make([]error, 65)} {
			if _, err := New(Config{Transport: tr, Members: Addrs("b"), Errors: list}); !errors.Is(err, coopcache.ErrConfig) {
				t.Errorf("%v gave %v", list, err)
			}
		}
	})
}
