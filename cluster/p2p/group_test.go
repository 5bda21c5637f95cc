package p2p

import (
	"context"
	"crypto/ed25519"
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"go.uber.org/goleak"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
	"github.com/coopcache/coopcache/transport"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	proxyKey    = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	proxyPublic = proxyKey.Public().(ed25519.PublicKey)
	quiet       = slog.New(slog.DiscardHandler)
)

// A group is clients on an in-memory network, in a synctest bubble. Steps are manual.
type group struct {
	*testing.T
	cfg     Config
	network *transport.Network
	clients []*Client
	proxy   *Proxy
	memory  *store.Memory // the proxy's
	loads   atomic.Int64

	mu    sync.Mutex
	calls []Call
}

type setup struct {
	Config
	clients int
	source  bool // the proxy loads and signs
}

func (g *group) must(err error) {
	g.Helper()
	if err != nil {
		g.Fatal(err)
	}
}

// forSchemes runs a test once for each scheme, or for all six.
func forSchemes(t *testing.T, s setup, test func(*group), schemes ...Scheme) {
	if len(schemes) == 0 {
		schemes = Schemes()
	}
	for _, s.Scheme = range schemes {
		t.Run(string(s.Scheme), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(newGroup(t, s)) })
		})
	}
}

func newGroup(t *testing.T, s setup) *group {
	g := &group{T: t, cfg: s.Config}
	var err error
	g.network, err = transport.NewNetwork(transport.NetworkConfig{Seed: 1, Logger: quiet})
	g.must(err)
	t.Cleanup(func() { g.network.Close() })
	if s.Scheme.HasProxy() {
		g.startProxy(s.source)
	}
	for range s.clients {
		g.add(g.cfg)
	}
	return g
}

func (g *group) listen(addr string) transport.Transport {
	t, err := g.network.Listen(addr)
	g.must(err)
	return t
}

func (g *group) startProxy(source bool) {
	var err error
	g.memory, err = store.NewMemory(store.Config{Clock: g.cfg.Clock})
	g.must(err)
	cfg := ProxyConfig{Transport: g.listen("proxy"), Scheme: g.cfg.Scheme, Cache: g.memory, MaxAge: g.cfg.MaxAge, Clock: g.cfg.Clock, Seed: 1}
	if g.cfg.Proxy = "proxy"; source {
		cfg.Load, cfg.Key, g.cfg.ProxyKeys = g.load, proxyKey, []ed25519.PublicKey{proxyPublic}
	}
	g.proxy, err = NewProxy(cfg)
	g.must(err)
}

func (g *group) add(cfg Config) *Client {
	cfg.Transport = g.listen("c" + strconv.Itoa(len(g.clients)))
	cfg.SeedAddrs, cfg.Logger, cfg.Seed, cfg.Manual, cfg.Policy = []string{"c0"}, quiet, 1, true, policy.LRU
	cfg.OnCall = func(call Call) {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.calls = append(g.calls, call)
	}
	c, err := New(cfg)
	g.must(err)
	g.Cleanup(func() { c.Close() })
	g.must(c.Join(g.Context()))
	g.clients = append(g.clients, c)
	return c
}

func valueOf(key string) string { return "value of " + key }

func (g *group) load(_ context.Context, key string) (coopcache.Object, error) {
	g.loads.Add(1)
	return coopcache.Object{Value: []byte(valueOf(key))}, nil
}

func constant(value string) coopcache.Loader {
	return func(context.Context, string) (coopcache.Object, error) {
		return coopcache.Object{Value: []byte(value)}, nil
	}
}

// after returns a loader that runs load once gate is closed.
func after(gate <-chan struct{}, load coopcache.Loader) coopcache.Loader {
	return func(ctx context.Context, key string) (coopcache.Object, error) {
		select {
		case <-gate:
			return load(ctx, key)
		case <-ctx.Done():
			return coopcache.Object{}, ctx.Err()
		}
	}
}

func (g *group) flush() {
	for _, c := range g.clients {
		for more := true; more; {
			more = c.Work(g.Context())
		}
	}
}

// fetch checks the value, sends all notices, and returns the calls that the fetch made.
func (g *group) fetch(c *Client, key string) (coopcache.Object, []Call) {
	g.Helper()
	g.calls = nil
	obj := g.check(c, key)
	g.flush()
	return obj, g.calls
}

// check may run on any goroutine.
func (g *group) check(c *Client, key string) coopcache.Object {
	g.Helper()
	obj, err := c.Fetch(g.Context(), key, g.load)
	if err != nil || string(obj.Value) != valueOf(key) {
		g.Errorf("%s fetched %q, %v; want %q", c.addr, obj.Value, err, valueOf(key))
	}
	return obj
}

// read returns what Get gives, or "" for a miss.
func (g *group) read(c *Client, key string) string {
	g.Helper()
	obj, err := c.Get(g.Context(), key)
	if !errors.Is(err, coopcache.ErrNotFound) {
		g.must(err)
	}
	g.flush()
	return string(obj.Value)
}

func (g *group) keeperOf(key string) string {
	addr, err := g.clients[0].locator.keeper(g.Context(), dht.Hash(key))
	g.must(err)
	return addr
}

// others returns the clients that are not the key's home.
func (g *group) others(key string) []*Client {
	home := g.keeperOf(key)
	return slices.DeleteFunc(slices.Clone(g.clients), func(c *Client) bool { return c.addr == home })
}

func (g *group) home(key string) *Client {
	home := g.keeperOf(key)
	return g.clients[slices.IndexFunc(g.clients, func(c *Client) bool { return c.addr == home })]
}

// keyBeside returns another key with the same keeper.
func (g *group) keyBeside(key string) string {
	for i := 0; ; i++ {
		if other := key + strconv.Itoa(i); g.keeperOf(other) == g.keeperOf(key) {
			return other
		}
	}
}

// lose takes a client's copy away, and tells nobody.
func lose(c *Client, key string) { c.copies.drop(key, 1<<63) }

func (g *group) wantLoads(want int64) {
	g.Helper()
	if got := g.loads.Load(); got != want {
		g.Errorf("%d loads, want %d", got, want)
	}
}

func (g *group) wantCalls(got []Call, want ...Call) {
	g.Helper()
	if !slices.Equal(got, want) {
		g.Errorf("the calls were %+v, want %+v", got, want)
	}
}

// impostor starts a node that answers every request in one way.
func (g *group) impostor(addr string, answer func(request) reply) {
	g.must(g.listen(addr).Handle(transport.ServiceP2P, func(_ context.Context, m transport.Message) (transport.Message, error) {
		q, err := decodeRequest(m)
		rep := answer(q)
		return rep.encode(), err
	}))
}

// mislead makes addr the next delegate that c asks for key.
func (g *group) mislead(c *Client, key, addr string) {
	id := dht.Hash(key)
	switch g.cfg.Scheme {
	case Popular, History:
		c.hints.Learn(hint{Key: id, Count: 1, Delegate: addr})
	case Index:
		g.proxy.ledger.delegates.RemoveCopies(id)
		g.proxy.ledger.delegates.Add(id, addr)
	default:
		g.home(key).ledger.delegates.Add(id, addr)
	}
}
