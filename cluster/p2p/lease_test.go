package p2p

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
)

// begin starts a fetch, and returns once it is blocked. The result waits for its end.
func (g *group) begin(ctx context.Context, c *Client, load coopcache.Loader) func() (coopcache.Object, error) {
	result := sync.OnceValues(func() (coopcache.Object, error) { return c.Fetch(ctx, "k", load) })
	go func() { _, _ = result() }()
	synctest.Wait()
	return result
}

// crowd has clients fetch the key at once, and returns once all are blocked.
func (g *group) crowd(clients []*Client) *sync.WaitGroup {
	var wg sync.WaitGroup
	for _, c := range clients {
		wg.Go(func() { g.check(c, "k") })
	}
	synctest.Wait()
	return &wg
}

func TestClientsShareOneSlowLoad(t *testing.T) {
	forSchemes(t, setup{clients: 6}, func(g *group) {
		gate := make(chan struct{})
		holder := g.begin(g.Context(), g.clients[0], after(gate, g.load))
		var waiters []func() (coopcache.Object, error)
		for _, c := range g.clients[1:] {
			waiters = append(waiters, g.begin(g.Context(), c, g.load))
		}
		time.Sleep(defaultMaxWait - time.Millisecond)
		close(gate)
		loaded, _ := holder()
		for _, waiter := range waiters {
			if obj, err := waiter(); err != nil || obj.Version != loaded.Version || obj.Version == 0 || obj.Tier != coopcache.TierOrigin {
				g.Errorf("a waiter got %+v, %v; the holder got %+v", obj, err, loaded)
			}
		}
		g.wantLoads(1)
	})
}

func TestLeasePassesToOneWaiter(t *testing.T) {
	for _, end := range []string{"error", "cancel", "crash"} {
		t.Run(end, func(t *testing.T) {
			forSchemes(t, setup{clients: 5}, func(g *group) {
				c, gate := g.others("k"), make(chan struct{})
				ctx, cancel := context.WithCancel(g.Context())
				holder := g.begin(ctx, c[0], after(gate, func(context.Context, string) (coopcache.Object, error) {
					return coopcache.Object{}, errors.New("only this client's origin is down")
				}))
				waiters := g.crowd(c[1:])
				switch end {
				case "error":
					close(gate)
				case "cancel":
					cancel()
				case "crash":
					g.network.Crash(c[0].addr)
				}
				waiters.Wait()
				cancel()
				if _, err := holder(); err == nil {
					g.Error("the holder did not fail")
				}
				g.wantLoads(1)
			})
		})
	}
}

func TestPrivateObjectReleasesOtherClientsAtOnce(t *testing.T) {
	forSchemes(t, setup{clients: 4}, func(g *group) {
		var running atomic.Int64
		first, rest := make(chan struct{}), make(chan struct{})
		private := func(context.Context, string) (coopcache.Object, error) {
			return coopcache.Object{Value: []byte("secret")}, coopcache.ErrPrivate
		}
		results := []func() (coopcache.Object, error){g.begin(g.Context(), g.clients[0], after(first, private))}
		for _, c := range g.clients[1:] {
			results = append(results, g.begin(g.Context(), c, func(ctx context.Context, key string) (coopcache.Object, error) {
				running.Add(1)
				return after(rest, private)(ctx, key)
			}))
		}
		close(first)
		if synctest.Wait(); running.Load() != 3 {
			g.Errorf("%d waiters are loading, want all 3", running.Load())
		}
		close(rest)
		for i, result := range results {
			if obj, err := result(); err != nil || obj.Version != 0 || g.read(g.clients[i], "k") != "" {
				g.Errorf("client %d got %+v, %v; want an object that is not stored", i, obj, err)
			}
		}
	})
}

func TestHungLoaderHoldsOthersForMaxWaitAndThenNotAtAll(t *testing.T) {
	forSchemes(t, setup{clients: 5}, func(g *group) {
		c := g.others("k")
		g.begin(g.Context(), c[0], after(nil, nil))
		began := time.Now()
		g.check(c[1], "k")
		if waited := time.Since(began); waited < defaultMaxWait || waited > defaultMaxWait+defaultTimeout {
			g.Errorf("it waited %v, want about %v", waited, defaultMaxWait)
		}
		began = time.Now()
		g.check(c[2], "k")
		g.check(c[3], "k")
		if waited := time.Since(began); waited > 0 {
			g.Errorf("later clients waited %v", waited)
		}
		g.wantLoads(2)
	})
}

func TestDeleteAtAnotherClientVoidsTheLease(t *testing.T) {
	forSchemes(t, setup{clients: 4}, func(g *group) {
		c, gate := g.others("k"), make(chan struct{})
		holder := g.begin(g.Context(), c[0], after(gate, constant("old")))
		g.must(c[1].Delete(g.Context(), "k"))
		close(gate)
		if obj, err := holder(); err != nil || string(obj.Value) != "old" || obj.Version != 0 {
			g.Errorf("the holder got %+v, %v; want what it loaded, with no version", obj, err)
		}
		for _, c := range g.clients {
			if got := g.read(c, "k"); got != "" {
				g.Errorf("%s has %q", c.addr, got)
			}
		}
	})
}

func TestClientsThatRefreshOneVersionShareOneLoad(t *testing.T) {
	test := func(g *group) {
		var old coopcache.Object
		for _, c := range g.clients {
			old, _ = g.fetch(c, "k")
		}
		for _, c := range g.clients {
			obj, err := c.Refresh(g.Context(), "k", old.Version, g.load)
			if g.flush(); err != nil || obj.Version <= old.Version {
				g.Errorf("%s got version %d after %d, and %v", c.addr, obj.Version, old.Version, err)
			}
		}
		g.wantLoads(2)
	}
	forSchemes(t, setup{clients: 5}, test)
	forSchemes(t, setup{clients: 5, source: true}, test, History, Index)
}

func TestCloseFailsWaitersAndLaterCalls(t *testing.T) {
	forSchemes(t, setup{clients: 1}, func(g *group) {
		c := g.clients[0]
		g.begin(g.Context(), c, after(nil, nil))
		waiter := g.begin(g.Context(), c, g.load)
		g.must(errors.Join(c.Close(), c.Close()))
		_, waitErr := waiter()
		_, getErr := c.Get(g.Context(), "k")
		for i, err := range []error{waitErr, getErr, c.Put(g.Context(), "k", coopcache.Object{}), c.Delete(g.Context(), "k"), c.Join(g.Context())} {
			if !errors.Is(err, coopcache.ErrClosed) {
				g.Errorf("call %d gave %v", i, err)
			}
		}
	})
}

func TestLongTimeoutDoesNotStretchMaxWait(t *testing.T) {
	forSchemes(t, setup{clients: 3, Config: Config{Timeout: time.Hour}}, func(g *group) {
		c := g.others("k")
		g.begin(g.Context(), c[0], after(nil, nil))
		began := time.Now()
		g.check(c[1], "k")
		if waited := time.Since(began); waited != defaultMaxWait {
			g.Errorf("it waited %v, want %v", waited, defaultMaxWait)
		}
	})
}

func TestReadersAppendsDoNotMeet(t *testing.T) {
	forSchemes(t, setup{clients: 1}, func(g *group) {
		c, gate := g.clients[0], make(chan struct{})
		holder := g.begin(g.Context(), c, after(gate, func(context.Context, string) (coopcache.Object, error) {
			return coopcache.Object{Value: append(make([]byte, 0, 8), 'v')}, nil
		}))
		waiter := g.begin(g.Context(), c, g.load)
		close(gate)
		first, _ := holder()
		second, _ := waiter()
		if a, b := append(first.Value, 'a'), append(second.Value, 'b'); string(a) != "va" || string(b) != "vb" {
			g.Errorf("the readers made %q and %q", a, b)
		}
	}, Popular)
}

// The load has no lease, so its version is from the client's clock, which is ahead of the keeper's.
func TestDeleteRemovesALoadThatLandsWhileTheKeeperIsAsked(t *testing.T) {
	forSchemes(t, setup{}, func(g *group) {
		var finishLoad func()
		g.impostor("behind", func(q request) reply {
			switch q.op {
			case opAsk:
				return reply{status: statusAlone}
			case opDelete:
				finishLoad()
			}
			return reply{status: statusDone, item: item{version: max(q.stale+2, uint64(time.Now().Add(-time.Second).UnixNano()))}}
		})
		g.cfg.Proxy = "behind"
		c, gate := g.add(g.cfg), make(chan struct{})
		holder := g.begin(g.Context(), c, after(gate, constant("old")))
		finishLoad = func() { close(gate); _, _ = holder() }
		g.must(c.Delete(g.Context(), "k"))
		if got := g.read(c, "k"); got != "" {
			g.Errorf("the writer read %q", got)
		}
	}, Index)
}
