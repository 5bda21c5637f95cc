package sim

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/cluster/p2p"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

const (
	defaultMaxClients = 1000
	maxP2PProxies     = 64
)

// P2P gives each client of the trace a cache of its own, "client-1" and on, and
// has them share: see package p2p. They join one by one before the first request.
// Under the schemes that have proxies, the clients are dealt out among "proxy-1"
// and on. These load from the origin, and if there are several they are one array.
//
// Its counters are "asks" that homes or proxies took; "hint_hits", "keeper_hits"
// and "delegate_hits", as in [p2p.Stats]; "stale_hints" and "stale_delegates";
// "busy_referrals"; "throttled" uploads; and "notices".
type P2P struct {
	Scheme p2p.Scheme `json:"scheme"` // default [p2p.Popular]

	// Clients is the number of clients' nodes; the trace's clients are dealt out
	// among them. The default is one for each, up to 1,000.
	Clients int `json:"clients,omitempty"`

	Proxies    int   `json:"proxies,omitempty"`    // default 1
	ProxyBytes int64 `json:"proxy_size,omitempty"` // of each; default 16 MiB

	// These are the fields of [p2p.Config], with its defaults, except that by default MaxAge never ends.
	MaxPopular int           `json:"max_popular,omitempty"`
	MaxHints   int           `json:"max_hints,omitempty"`
	HalfLife   time.Duration `json:"half_life_ns,omitempty"`
	Neighbors  int           `json:"neighbors,omitempty"`
	BusyAfter  int           `json:"busy_after,omitempty"`
	UploadRate int64         `json:"upload_rate,omitempty"`
	MaxAge     time.Duration `json:"max_age_ns,omitempty"`

	// OnRequest, if set, is told of each request whose client is up.
	OnRequest func(P2PRequest) `json:"-"`
}

// A P2PRequest is what became of one request.
type P2PRequest struct {
	Client string // its node's name
	Key    string
	Tier   coopcache.Tier
	Calls  []p2p.Call // in order; valid until OnRequest returns
}

// Name returns "p2p".
func (P2P) Name() string { return "p2p" }

func (p P2P) clients(s Summary) int { return cmp.Or(p.Clients, int(min(s.Clients, defaultMaxClients))) }

func (p P2P) proxyBytes() int64 { return cmp.Or(p.ProxyBytes, 16<<20) }

func (p P2P) totalBytes(each int64, s Summary) int64 {
	total := times(p.clients(s), each)
	if p.Scheme.HasProxy() {
		total += times(cmp.Or(p.Proxies, 1), p.proxyBytes())
	}
	return total
}

func (p P2P) build(ctx context.Context, w *world) (topology, error) {
	switch {
	case p.Clients < 0 || p.Clients > MaxNodes-maxP2PProxies:
		return topology{}, configError("%d clients; want 1 to %d", p.Clients, MaxNodes-maxP2PProxies)
	case p.Proxies < 0 || p.Proxies > maxP2PProxies:
		return topology{}, configError("%d proxies; want 1 to %d", p.Proxies, maxP2PProxies)
	}
	p.MaxAge = cmp.Or(p.MaxAge, maxDuration)
	g := &p2pGroup{world: w, scheme: p}
	if p.Scheme.HasProxy() {
		if err := g.startProxies(ctx); err != nil {
			return topology{}, err
		}
	}
	entries := p.clients(w.workload.summary)
	for range entries {
		if err := w.start(ctx, g.addClient()); err != nil {
			return topology{}, err
		}
	}
	return topology{entry: func(client int) *node { return g.clients[client%entries] }, grow: g.addClient}, nil
}

type p2pGroup struct {
	*world
	scheme  P2P
	clients []*node
	proxies []string

	// Of the request that is under way.
	load  coopcache.Loader
	asked []p2p.Call
}

func (g *p2pGroup) addClient() *node {
	var proxy string
	if len(g.proxies) > 0 {
		proxy = g.proxies[len(g.clients)%len(g.proxies)]
	}
	n := g.add("client", func(ctx context.Context, t transport.Transport) (*process, error) {
		return g.bootClient(ctx, t, proxy)
	})
	g.clients = append(g.clients, n)
	return n
}

func (g *p2pGroup) bootClient(ctx context.Context, t transport.Transport, proxy string) (*process, error) {
	s, memory := g.scheme, g.storeConfig(g.cfg.MaxBytes)
	client, err := p2p.New(p2p.Config{
		Transport: t, Scheme: s.Scheme, SeedAddrs: g.someUp(g.clients, contacts), Proxy: proxy,
		MaxBytes: memory.MaxBytes, Policy: memory.Policy, Size: memory.Size,
		MaxPopular: s.MaxPopular, MaxHints: s.MaxHints, HalfLife: s.HalfLife, Neighbors: s.Neighbors,
		BusyAfter: s.BusyAfter, UploadRate: s.UploadRate, MaxAge: s.MaxAge,
		OnCall: func(call p2p.Call) { g.asked = append(g.asked, call) },
		Clock:  g.clock, Logger: g.logger, Seed: g.seed(), Manual: true,
	})
	if err != nil {
		return nil, err
	}
	_ = client.Join(ctx) // one that is cut off tries again in its steps
	return &process{
		cache: p2pEntry{client, g, t.Addr()},
		flush: func(ctx context.Context) { drain(ctx, client.Work) },
		step:  client.Step,
		leave: func(ctx context.Context) { _ = client.Leave(ctx) }, // those that miss it find out later
		count: func(counters map[string]int64) {
			countP2PClient(counters, client.Stats())
			if load := &g.byName[t.Addr()].load; load.Up { // so the run has ended
				load.StoredBytes = client.Stats().Bytes
			}
		},
		parts: []io.Closer{client},
	}, nil
}

func countP2PClient(counters map[string]int64, s p2p.Stats) {
	counters["asks"] += s.Asks
	counters["hint_hits"] += s.HintHits
	counters["keeper_hits"] += s.KeeperHits
	counters["delegate_hits"] += s.DelegateHits
	counters["stale_hints"] += s.StaleHints
	counters["stale_delegates"] += s.StaleDelegates
	counters["busy_referrals"] += s.BusyReferrals
	counters["throttled"] += s.Throttled
	counters["notices"] += s.Notices
}

// A p2pEntry lends each request's loader to the proxies, and reports the request.
type p2pEntry struct {
	*p2p.Client
	group *p2pGroup
	name  string
}

func (e p2pEntry) Fetch(ctx context.Context, key string, load coopcache.Loader) (coopcache.Object, error) {
	g := e.group
	g.load, g.asked = load, g.asked[:0]
	obj, err := e.Client.Fetch(ctx, key, load)
	if err == nil && g.scheme.OnRequest != nil {
		g.scheme.OnRequest(P2PRequest{Client: e.name, Key: key, Tier: obj.Tier, Calls: g.asked})
	}
	return obj, err
}

func (g *p2pGroup) startProxies(ctx context.Context) error {
	nodes := make([]*node, cmp.Or(g.scheme.Proxies, 1))
	for i := range nodes {
		nodes[i] = g.add("proxy", g.bootProxy)
		nodes[i].pinned = true
		g.proxies = append(g.proxies, nodes[i].load.Name)
	}
	for _, n := range nodes {
		if err := g.start(ctx, n); err != nil {
			return err
		}
	}
	for _, n := range nodes {
		if n.process.step != nil {
			n.process.step(ctx) // the members of an array meet
		}
	}
	return nil
}

func (g *p2pGroup) bootProxy(_ context.Context, t transport.Transport) (*process, error) {
	memory, err := store.NewMemory(g.storeConfig(g.workload.summary.shrink(g.scheme.proxyBytes())))
	if err != nil {
		return nil, err
	}
	var cache coopcache.Cache = memory
	p := &process{memory: memory, parts: []io.Closer{memory}}
	if len(g.proxies) > 1 {
		// One copy and no hot ones, so that the array holds as much as its members together.
		member, err := cluster.New(cluster.Config{
			Transport: t, Members: cluster.Addrs(g.proxies...), Store: memory, Copies: 1, MaxHotBytes: -1,
			VouchTime: 24 * time.Hour, Size: g.size, Clock: g.clock, Logger: g.logger, Manual: true,
		})
		if err != nil {
			return nil, err
		}
		cache, p.step, p.parts = member, member.Step, []io.Closer{member, memory}
	}
	proxy, err := p2p.NewProxy(p2p.ProxyConfig{
		Transport: t, Scheme: g.scheme.Scheme, Cache: cache, MaxAge: g.scheme.MaxAge, Clock: g.clock, Seed: g.seed(),
		Load: func(ctx context.Context, key string) (coopcache.Object, error) { return g.load(ctx, key) },
	})
	if err != nil {
		return nil, err
	}
	p.count = func(counters map[string]int64) { counters["asks"] += proxy.Stats().Asks }
	p.parts = append([]io.Closer{proxy}, p.parts...)
	return p, nil
}
