package sim

import (
	"cmp"
	"context"
	"crypto/cipher"
	"encoding/binary"
	"io"
	"math/rand/v2"

	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
	"github.com/coopcache/coopcache/transport"
)

const (
	contacts            = 3 // the stations that a proxy or a newcomer is told of
	defaultStations     = 100
	defaultStationBytes = 10 << 20
)

// Backup is one proxy, "proxy-1", that backs its evicted objects up to a client
// cluster of stations, "station-1" and on: see package backupicp. The stations
// join one by one before the first request.
//
// Its counters are "evictions" from the proxy; "stores" that stations took, and
// "store_errors"; "stores_saved" by the Backup bit; "lookups" sent, and of those
// "lookup_misses", "lookup_errors" and "set_hits", which a home got from its
// replication set; and "routes" to a home, with their "route_hops".
type Backup struct {
	Stations     int   `json:"stations"`     // default 100
	StationBytes int64 `json:"station_size"` // default 10 MiB
	Copies       int   `json:"copies"`       // default 3

	// StationPolicy chooses what stations evict. The default is LRU, as on a real
	// station. It cannot be Belady: stations do not learn objects' keys.
	StationPolicy policy.Factory `json:"-"`
}

// Name returns "backup".
func (Backup) Name() string { return "backup" }

func (b Backup) totalBytes(each int64, _ Summary) int64 {
	return each + times(cmp.Or(b.Stations, defaultStations), cmp.Or(b.StationBytes, defaultStationBytes))
}

func (b Backup) build(ctx context.Context, w *world) (topology, error) {
	switch {
	case b.Stations < 0 || b.Stations >= MaxNodes:
		return topology{}, configError("%d stations; want 1 to %d", b.Stations, MaxNodes-1)
	case isBelady(b.StationPolicy):
		return topology{}, configError("StationPolicy is Belady, but stations do not learn keys; want any other")
	case b.StationPolicy == nil:
		b.StationPolicy = policy.LRU
	}
	c := &clientCluster{world: w, scheme: b}
	proxy := w.add("proxy", c.bootProxy)
	proxy.pinned = true
	for range cmp.Or(b.Stations, defaultStations) {
		if err := w.start(ctx, c.addStation()); err != nil {
			return topology{}, err
		}
	}
	return topology{entry: func(int) *node { return proxy }, grow: c.addStation}, w.start(ctx, proxy)
}

type clientCluster struct {
	*world
	scheme   Backup
	stations []*node
}

func (c *clientCluster) addStation() *node {
	n := c.add("station", c.bootStation)
	c.stations = append(c.stations, n)
	return n
}

func (c *clientCluster) bootStation(ctx context.Context, t transport.Transport) (*process, error) {
	cfg := c.storeConfig(c.workload.summary.shrink(cmp.Or(c.scheme.StationBytes, defaultStationBytes)))
	cfg.Policy = c.scheme.StationPolicy
	memory, err := store.NewMemory(cfg)
	if err != nil {
		return nil, err
	}
	station, err := backupicp.NewStation(backupicp.StationConfig{
		Transport: t, SeedAddrs: c.someUp(c.stations, contacts), Store: memory, Copies: c.scheme.Copies,
		Clock: c.clock, Logger: c.logger, Seed: c.seed(), Manual: true,
	})
	if err != nil {
		return nil, err
	}
	_ = station.Join(ctx) // one that is cut off tries again in its steps
	return &process{
		memory: memory,
		flush:  func(ctx context.Context) { drain(ctx, station.Work) },
		step:   station.Step,
		leave:  func(ctx context.Context) { _ = station.Leave(ctx) }, // neighbours that miss it find out later
		count:  func(counters map[string]int64) { counters["set_hits"] += station.Stats().SetHits },
		parts:  []io.Closer{station, memory},
	}, nil
}

func (c *clientCluster) bootProxy(_ context.Context, t transport.Transport) (*process, error) {
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], c.seed())
	entries := c.someUp(c.stations, contacts)
	if len(entries) == 0 {
		entries = []string{c.stations[0].load.Name}
	}
	tier, err := backupicp.NewTier(backupicp.TierConfig{
		Transport: t, Entries: entries, Clock: c.clock, Logger: c.logger, Seed: c.seed(), Manual: true,
		Rand: rand.NewChaCha8(seed), NewAEAD: func([]byte) (cipher.AEAD, error) { return noSeal{}, nil },
		MaxObjects: 2*c.workload.objects.len() + 2, // so that it forgets none, as a proxy set up for this trace would
	})
	if err != nil {
		return nil, err
	}
	cfg := c.storeConfig(c.cfg.MaxBytes)
	cfg.Tiers = []store.TierConfig{{Store: tier}}
	memory, err := store.NewMemory(cfg)
	if err != nil {
		return nil, err
	}
	maintained := c.clock.Now()
	return &process{
		cache:  memory,
		memory: memory,
		flush: func(ctx context.Context) {
			drain(ctx, tier.Work)
			// Every request depends on the proxy's view, so it does not wait its turn among the stations.
			if now := c.clock.Now(); now.Sub(maintained) >= stepPeriod {
				maintained = now
				tier.Step(ctx)
			}
		},
		count: func(counters map[string]int64) { countProxy(counters, memory.Stats(), tier.Stats()) },
		parts: []io.Closer{memory, tier},
	}, nil
}

func countProxy(counters map[string]int64, m store.Stats, t backupicp.TierStats) {
	counters["evictions"] += m.Evictions
	counters["stores"] += t.Stores
	counters["store_errors"] += t.StoreErrors + t.StoresDropped
	counters["stores_saved"] += m.DemotionsSaved
	counters["lookups"] += t.Hits + t.Misses + t.Unreachable + t.BadAnswers
	counters["lookup_misses"] += t.Misses
	counters["lookup_errors"] += t.Unreachable + t.BadAnswers
	counters["routes"] += t.Routes
	counters["route_hops"] += t.Hops
}

// drain calls step until it finds no work.
func drain(ctx context.Context, step func(context.Context) bool) {
	for step(ctx) {
		if ctx.Err() != nil {
			return
		}
	}
}

// noSeal is a cipher that changes nothing, so that a station can weigh a stub.
type noSeal struct{}

func (noSeal) NonceSize() int                                { return 12 }
func (noSeal) Overhead() int                                 { return 0 }
func (noSeal) Seal(dst, _, plain, _ []byte) []byte           { return append(dst, plain...) }
func (noSeal) Open(dst, _, sealed, _ []byte) ([]byte, error) { return append(dst, sealed...), nil }
