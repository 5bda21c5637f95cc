package p2p

import (
	"context"
	"crypto/ed25519"
	"errors"
	"math"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

func TestSignedObjectPassesFromClientToClient(t *testing.T) {
	forSchemes(t, setup{clients: 3, source: true}, func(g *group) {
		for n, c := range g.clients {
			obj, _ := g.fetch(c, "k")
			if n > 0 && obj.Tier != coopcache.TierPeer || c.Stats().Loads != 0 {
				g.Errorf("client %d got it from the tier %s, with stats %+v", n, obj.Tier, c.Stats())
			}
		}
		g.wantLoads(1)
	}, History, Index)
}

func TestSignatureBindsEveryField(t *testing.T) {
	forgeries := map[string]func(it, other item) item{
		"value":     func(it, _ item) item { it.value = []byte("forged"); return it },
		"version":   func(it, _ item) item { it.version++; return it },
		"expiry":    func(it, _ item) item { it.expires = it.deadline; return it },
		"deadline":  func(it, _ item) item { it.deadline = it.deadline.Add(time.Hour); return it },
		"key":       func(_, other item) item { return other },
		"no-signer": func(it, _ item) item { it.signature = nil; return it },
		"signer": func(it, _ item) item {
			it.signature = ed25519.Sign(ed25519.NewKeyFromSeed([]byte(strings.Repeat("x", 32))), it.signed("k"))
			return it
		},
	}
	for name, forge := range forgeries {
		t.Run(name, func(t *testing.T) {
			forSchemes(t, setup{clients: 2, source: true}, func(g *group) {
				g.fetch(g.clients[0], "k")
				g.fetch(g.clients[0], "other")
				it, _ := g.clients[0].copies.get("k", 0)
				other, _ := g.clients[0].copies.get("other", 0)
				g.impostor("forger", func(request) reply { return reply{status: statusHit, item: forge(it, other)} })
				g.mislead(g.clients[1], "k", "forger")
				if obj, _ := g.fetch(g.clients[1], "k"); obj.Tier != TierProxy || g.clients[1].Stats().Forged != 1 {
					g.Errorf("it came from the tier %s, with stats %+v", obj.Tier, g.clients[1].Stats())
				}
			}, History, Index)
		})
	}
}

func TestSourceProxyTakesNoObjectFromAClient(t *testing.T) {
	forSchemes(t, setup{clients: 2, source: true}, func(g *group) {
		c := g.clients[0]
		if err := c.Put(g.Context(), "k", coopcache.Object{Value: []byte("forged")}); !errors.Is(err, ErrReadOnly) {
			g.Errorf("Put gave %v", err)
		}
		for _, addr := range []string{"proxy", g.clients[1].addr} {
			for _, op := range []op{opFill, opPut} {
				if rep, err := c.call(g.Context(), addr, &request{op: op, key: "k", item: item{value: []byte("forged")}}); err == nil && rep.status != statusRefused {
					g.Errorf("%s answered operation %d with status %d", addr, op, rep.status)
				}
			}
		}
		g.fetch(g.clients[1], "k")
		g.fetch(c, "k")
		g.must(c.Delete(g.Context(), "k"))
		g.fetch(c, "k")
		g.wantLoads(2)
	}, History, Index)
}

func TestClientLoadsForItselfWhatTheProxyCannotShare(t *testing.T) {
	for _, failure := range []error{coopcache.ErrPrivate, coopcache.ErrNotFound, errors.New("origin down")} {
		forSchemes(t, setup{clients: 2, source: true}, func(g *group) {
			g.proxy.cfg.Load = func(context.Context, string) (coopcache.Object, error) {
				return coopcache.Object{Value: []byte("the proxy's own")}, failure
			}
			g.fetch(g.clients[0], "k")
			g.fetch(g.clients[1], "k")
			if s := g.clients[1].Stats(); s.Loads != 1 || s.Forged != 0 {
				g.Errorf("after %v the stats are %+v", failure, s)
			}
		}, History, Index)
	}
}

func TestMisbehavingDelegateCostsABoundedNumberOfCalls(t *testing.T) {
	bad := func(it item) reply { it.value = []byte("bad"); return reply{status: statusHit, item: it} }
	for name, answer := range map[string]func() reply{
		"refers to itself": func() reply { return reply{status: statusRefer, addrs: []string{"liar"}} },
		"refers to nobody": func() reply { return reply{status: statusRefer} },
		"always loading":   func() reply { return reply{status: statusPending} },
		"grants a lease":   func() reply { return reply{status: statusLease} },
		"malformed":        func() reply { return reply{} },
		"expired":          func() reply { return bad(item{version: 1, expires: time.Now(), deadline: time.Now().Add(time.Hour)}) },
		"past deadline":    func() reply { return bad(item{version: 1, deadline: time.Now()}) },
		"no version":       func() reply { return bad(item{deadline: time.Now().Add(time.Hour)}) },
	} {
		t.Run(name, func(t *testing.T) {
			forSchemes(t, setup{clients: 2}, func(g *group) {
				calls, c := 0, g.others("k")[0]
				g.impostor("liar", func(request) reply { calls++; return answer() })
				g.mislead(c, "k", "liar")
				if g.fetch(c, "k"); calls == 0 || calls > 21 {
					g.Errorf("it was called %d times, want 1 to 21", calls)
				}
			}, Directory, Popular, History, Index)
		})
	}
}

func TestKeeperCannotMakeACopyOutliveMaxAge(t *testing.T) {
	for _, deadline := range []time.Time{{}, time.Unix(1<<32, 0)} {
		forSchemes(t, setup{}, func(g *group) {
			g.impostor("liar", func(q request) reply {
				if q.op == opAsk {
					return reply{status: statusLease, item: item{version: 1, deadline: deadline}}
				}
				return reply{status: statusDone, item: item{version: 1}}
			})
			g.cfg.Proxy = "liar"
			c := g.add(g.cfg)
			g.fetch(c, "k")
			time.Sleep(defaultMaxAge)
			g.fetch(c, "k")
			g.wantLoads(2)
		}, Index)
	}
}

func TestNoPeerGrowsATablePastItsBound(t *testing.T) {
	forSchemes(t, setup{clients: 2, Config: Config{MaxHomed: 50, MaxPopular: 40, MaxBytes: 30, Size: oneEach}}, func(g *group) {
		c, peer := g.clients[0], g.clients[1]
		send := func(q request) {
			_, err := peer.call(g.Context(), c.addr, &q)
			g.must(err)
		}
		for i := range maxLeases + 10 {
			key := strconv.Itoa(i)
			send(request{op: opAsk, flags: flagLoad, from: key, key: key, notices: []notice{{noticeHas, dht.Hash("x" + key), key, 1}}})
			if i < 2*maxCrowds {
				send(request{op: opPut, from: key, key: "p" + key})
				send(request{op: opGet, from: key, key: "p" + key})
			}
			c.outbox.add(key, notice{})
		}
		s := c.Stats()
		if s.Objects != 30 || len(c.copies.labels) != 30 || s.Homed != 50 || s.Hints != 40 || s.Dropped != 10+10 || c.crowds.Stats().Objects != maxCrowds {
			g.Errorf("the stats are %+v, with %d labels", s, len(c.copies.labels))
		}
	}, Popular)
}

func TestBadConfigIsRefusedByName(t *testing.T) {
	network, err := transport.NewNetwork(transport.NetworkConfig{})
	if err != nil {
		t.Fatal(err)
	}
	defer network.Close()
	tr, _ := network.Listen("a")
	memory, _ := store.NewMemory(store.Config{})
	check := func(field string, err error) {
		if !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), field) {
			t.Errorf("%s: %v", field, err)
		}
	}
	_, err = New(Config{})
	check("Transport", err)
	for field, cfg := range map[string]Config{
		"Scheme": {Scheme: "squirrel"}, "Proxy is empty": {Scheme: Index}, "has no proxy": {Proxy: "p"},
		"ProxyKeys[0]": {Scheme: Index, Proxy: "p", ProxyKeys: []ed25519.PublicKey{{1}}}, "SeedAddrs": {SeedAddrs: []string{""}},
		"MaxBytes": {MaxBytes: -1}, "MaxAge": {MaxAge: -1}, "MaxPopular": {MaxPopular: -1}, "MaxHints": {MaxHints: 257},
		"HalfLife": {HalfLife: 1}, "MaxHomed": {MaxHomed: -1}, "Neighbors": {Neighbors: 17}, "Timeout": {Timeout: -1}, "MaxWait": {MaxWait: -1},
	} {
		cfg.Transport = tr
		_, err := New(cfg)
		check(field, err)
	}
	for field, cfg := range map[string]ProxyConfig{
		"Scheme": {Cache: memory}, "Cache": {Scheme: Index}, "Key has": {Scheme: Index, Cache: memory, Key: []byte{1}},
		"Load": {Scheme: Index, Cache: memory, Key: proxyKey}, "MaxIndexed": {Scheme: Index, Cache: memory, MaxIndexed: -1},
	} {
		cfg.Transport = tr
		_, err := NewProxy(cfg)
		check(field, err)
	}
}

func TestProxyLoadsOnceWhatTheClientCannotUse(t *testing.T) {
	forSchemes(t, setup{clients: 1, source: true}, func(g *group) {
		c := g.clients[0]
		_, err := c.Refresh(g.Context(), "refreshed", math.MaxUint64, constant("own"))
		g.must(err)
		g.wantLoads(1)

		g.loads.Store(0)
		g.proxy.cfg.Load = func(context.Context, string) (coopcache.Object, error) {
			g.loads.Add(1)
			return coopcache.Object{Expires: time.Now()}, nil
		}
		_, err = c.Fetch(g.Context(), "expired", constant("own"))
		g.must(err)
		g.wantLoads(1)
	}, History, Index)
}
