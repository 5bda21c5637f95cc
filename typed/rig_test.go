package typed_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
	"github.com/coopcache/coopcache/typed"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	quiet   = slog.New(slog.DiscardHandler)
	errDown = errors.New("the database is down")
)

func pass(d time.Duration) { time.Sleep(d) } // of the bubble's clock

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type user struct {
	Name    string
	Edition int
}

// A database has a user for every key but those that begin with "no".
type database struct {
	delay time.Duration

	mu      sync.Mutex
	edition int
	err     error
	gone    bool // every key is absent
	loads   map[string]int
	calls   int
	running int
	most    int // calls at once
}

func (db *database) change(f func()) {
	db.mu.Lock()
	defer db.mu.Unlock()
	f()
}

func (db *database) loadMany(ctx context.Context, keys []string) (found map[string]user, err error) {
	found = map[string]user{}
	db.change(func() {
		db.calls, db.running, err = db.calls+1, db.running+1, db.err
		db.most = max(db.most, db.running)
		for _, key := range keys {
			if db.loads[key]++; !db.gone && key[:min(2, len(key))] != "no" {
				found[key] = user{key, db.edition}
			}
		}
	})
	defer db.change(func() { db.running-- })
	select {
	case <-time.After(db.delay):
		return found, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (db *database) load(ctx context.Context, key string) (user, error) {
	found, err := db.loadMany(ctx, []string{key})
	u, ok := found[key]
	if err == nil && !ok {
		err = fmt.Errorf("no row: %w", coopcache.ErrNotFound)
	}
	return u, err
}

// plain hides a cache's batches.
type plain struct{ coopcache.Cache }

// A rig is a database, and three nodes' views of one cache, in a synctest bubble.
type rig struct {
	*testing.T
	db    *database
	under []coopcache.Cache
	net   *transport.Network // nil without an array
	users []*typed.Cache[user]
}

func newMemory(t testing.TB) *store.Memory {
	m, err := store.NewMemory(store.Config{})
	must(t, err)
	t.Cleanup(func() { m.Close() })
	return m
}

func newNode(t testing.TB, net *transport.Network, id string, cfg cluster.Config) *cluster.Node {
	tr, err := net.Listen(id)
	must(t, err)
	cfg.Transport, cfg.Logger = tr, quiet
	node, err := cluster.New(cfg)
	must(t, err)
	return node
}

func (r *rig) startArray() {
	var err error
	r.net, err = transport.NewNetwork(transport.NetworkConfig{Delay: time.Millisecond})
	must(r, err)
	r.Cleanup(func() { r.net.Close() })
	for _, id := range []string{"a", "b", "c"} {
		node := newNode(r, r.net, id, cluster.Config{Members: cluster.Addrs("a", "b", "c"), Errors: []error{errDown}})
		r.Cleanup(func() { node.Close() })
		r.under = append(r.under, node)
	}
	pass(3 * time.Second)
}

// onEach runs f over every kind of cache.
func onEach(t *testing.T, tune func(*typed.Config[user]), f func(r *rig)) {
	for _, kind := range []string{"memory", "plain memory", "array", "plain array"} {
		t.Run(kind, func(t *testing.T) { on(t, kind, tune, f) })
	}
}

func on(t *testing.T, kind string, tune func(*typed.Config[user]), f func(r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, db: &database{delay: 50 * time.Millisecond, loads: map[string]int{}}}
		if kind == "array" || kind == "plain array" {
			r.startArray()
		} else {
			r.under = slices.Repeat([]coopcache.Cache{newMemory(t)}, 3)
		}
		for i := range r.under {
			if kind[0] == 'p' {
				r.under[i] = plain{r.under[i]}
			}
			cfg := typed.Config[user]{Cache: r.under[i], Name: "users", TTL: time.Hour, Load: r.db.load, LoadMany: r.db.loadMany}
			if tune != nil {
				tune(&cfg)
			}
			r.users = append(r.users, open(t, cfg))
		}
		f(r)
	})
}

func open[V any](t testing.TB, cfg typed.Config[V]) *typed.Cache[V] {
	t.Helper()
	cfg.Logger = quiet
	c, err := typed.New(cfg)
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

// want reads a key on every node.
func (r *rig) want(key string, edition int) {
	r.Helper()
	for i, c := range r.users {
		if u, err := c.Get(r.Context(), key); err != nil || u != (user{key, edition}) {
			r.Errorf("node %d got %+v, %v; want edition %d of %q", i, u, err, edition, key)
		}
	}
}

func (r *rig) wantError(key string, want error) {
	r.Helper()
	for i, c := range r.users {
		if u, err := c.Get(r.Context(), key); !errors.Is(err, want) || u != (user{}) {
			r.Errorf("node %d got %+v, %v; want %v", i, u, err, want)
		}
	}
}

// wantCalls checks the calls of the loaders since it was last asked.
func (r *rig) wantCalls(want int) {
	r.Helper()
	r.db.change(func() {
		r.Helper()
		if r.db.calls != want {
			r.Errorf("the loaders were called %d times, want %d", r.db.calls, want)
		}
		r.db.calls = 0
	})
}

func (r *rig) nextEdition() { r.db.change(func() { r.db.edition++ }) }

func (r *rig) fail(err error) { r.db.change(func() { r.db.err = err }) }

// together runs f(0) to f(n-1) at once.
func together(n int, f func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { f(i) })
	}
	wg.Wait()
}

func numbered(prefix string, n int) (keys []string) {
	for i := range n {
		keys = append(keys, fmt.Sprint(prefix, i))
	}
	return keys
}
