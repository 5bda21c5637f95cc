package cachetest

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
	"github.com/coopcache/coopcache/transport"
)

// ClientClusterConfig sets up a [ClientCluster]. The zero value is ready to use.
type ClientClusterConfig struct {
	Stations int // default 8
	Copies   int // of each backup; default 3

	// Room and StationRoom are how many objects the proxy and each station
	// hold, whatever their sizes. The defaults are 16 and 1,024.
	Room, StationRoom int

	Policy policy.Factory // the proxy's; the default is the store's
	TTL    time.Duration  // of the origin's objects; default 0, for ever
	Seed   uint64         // zero is a seed like any other
}

// A ClientCluster is a proxy and its stations, from package backupicp, on a network in
// memory. It starts no goroutine: nothing happens but in its methods, and the same
// calls always give the same results. Call its methods from the test's goroutine;
// they fail the test on an error. Stations are numbered from 0.
type ClientCluster struct {
	Cache   *store.Memory   // the proxy; after using it directly, call Flush
	Tier    *backupicp.Tier // beneath Cache
	Origin  *Origin
	Clock   *Clock
	Network *transport.Network // for more faults, such as loss; the addresses are "proxy" and "station-0" on

	tb       testing.TB
	cfg      ClientClusterConfig
	logger   *slog.Logger
	stations []*backupicp.Station // nil while down
}

// NewClientCluster starts a cluster, which ends with the test.
func NewClientCluster(tb testing.TB, cfg ClientClusterConfig) *ClientCluster {
	tb.Helper()
	if cfg.Stations < 0 {
		tb.Fatalf("cachetest: %d stations; want at least 1, or 0 for 8", cfg.Stations)
	}
	c := &ClientCluster{Clock: NewClock(), tb: tb, cfg: cfg, logger: slog.New(slog.DiscardHandler)}
	c.Origin = &Origin{TTL: cfg.TTL, Clock: c.Clock}
	c.stations = make([]*backupicp.Station, cmp.Or(cfg.Stations, 8))
	var err error
	c.Network, err = transport.NewNetwork(transport.NetworkConfig{Sequential: true, Clock: c.Clock, Seed: c.seed()})
	c.must(err)
	tb.Cleanup(c.close)
	for i := range c.stations {
		c.Restart(i)
	}
	end, err := c.Network.Listen("proxy")
	c.must(err)
	var key [32]byte
	copy(key[:], strconv.FormatUint(cfg.Seed, 10))
	c.Tier, err = backupicp.NewTier(backupicp.TierConfig{
		Transport: end, Entries: c.contacts(), Rand: rand.NewChaCha8(key),
		Clock: c.Clock, Logger: c.logger, Seed: c.seed(), Manual: true,
	})
	c.must(err)
	c.Cache = c.newStore(cmp.Or(cfg.Room, 16), cfg.Policy, store.TierConfig{Store: c.Tier})
	return c
}

// seed is never zero, which parts take for "random".
func (c *ClientCluster) seed() uint64 { return c.cfg.Seed<<1 | 1 }

func (c *ClientCluster) must(err error) {
	c.tb.Helper()
	if err != nil {
		c.tb.Fatalf("cachetest: %v", err)
	}
}

func (c *ClientCluster) newStore(room int, p policy.Factory, tiers ...store.TierConfig) *store.Memory {
	c.tb.Helper()
	m, err := store.NewMemory(store.Config{
		MaxBytes: int64(room), Size: func(string, []byte) int64 { return 1 }, Policy: p, Tiers: tiers, Clock: c.Clock,
	})
	c.must(err)
	return m
}

// contacts returns the addresses of the first few stations that are up.
func (c *ClientCluster) contacts() (addrs []string) {
	for i, s := range c.stations {
		if s != nil && len(addrs) < 8 {
			addrs = append(addrs, c.addr(i))
		}
	}
	return addrs
}

func (c *ClientCluster) addr(station int) string {
	c.tb.Helper()
	if station < 0 || station >= len(c.stations) {
		c.tb.Fatalf("cachetest: there is no station %d; want 0 to %d", station, len(c.stations)-1)
	}
	return "station-" + strconv.Itoa(station)
}

// Fetch gets a key through the proxy, with the origin as its loader, and then flushes.
func (c *ClientCluster) Fetch(key string) coopcache.Object {
	c.tb.Helper()
	obj, err := c.Cache.Fetch(context.Background(), key, c.Origin.Load)
	c.must(err)
	c.Flush()
	return obj
}

// Flush finishes the queued backups, deletes and repairs.
func (c *ClientCluster) Flush() {
	for worked := true; worked; {
		worked = c.Tier.Work(context.Background())
		for _, s := range c.stations {
			worked = s != nil && s.Work(context.Background()) || worked
		}
	}
}

// Advance moves the clock on by d. Each node does a round of periodic work for
// each whole second, up to 30 rounds: so nodes notice faults and their end.
func (c *ClientCluster) Advance(d time.Duration) {
	const maxRounds = 30
	for round := 0; round < maxRounds && d >= time.Second; round, d = round+1, d-time.Second {
		c.Clock.Advance(time.Second)
		for _, s := range c.stations {
			if s != nil {
				s.Step(context.Background())
			}
		}
		c.Tier.Step(context.Background())
		c.Flush()
	}
	c.Clock.Advance(d)
}

// Crash kills stations, and what they hold is lost. Calls to them fail at once.
func (c *ClientCluster) Crash(stations ...int) {
	c.tb.Helper()
	for _, i := range stations {
		c.Network.Crash(c.addr(i))
		if c.stations[i] != nil {
			c.stations[i].Close()
			c.stations[i] = nil
		}
	}
}

// Restart starts stations again, empty. It crashes those that are up first.
func (c *ClientCluster) Restart(stations ...int) {
	c.tb.Helper()
	for _, i := range stations {
		c.Crash(i)
		end, err := c.Network.Listen(c.addr(i))
		c.must(err)
		c.stations[i], err = backupicp.NewStation(backupicp.StationConfig{
			Transport: end, SeedAddrs: c.contacts(), Copies: c.cfg.Copies, Store: c.newStore(cmp.Or(c.cfg.StationRoom, 1024), policy.LRU),
			Clock: c.Clock, Logger: c.logger, Seed: c.seed(), Manual: true,
		})
		c.must(err)
		_ = c.stations[i].Join(context.Background()) // one that is cut off tries again in Advance
	}
}

// Partition cuts a group of stations off from the proxy and the others, until Heal. Calls across time out.
func (c *ClientCluster) Partition(stations ...int) {
	c.tb.Helper()
	addrs := make([]string, len(stations))
	for n, i := range stations {
		addrs[n] = c.addr(i)
	}
	c.Network.Isolate(addrs...)
}

// Heal ends every partition. Nodes notice during Advance.
func (c *ClientCluster) Heal() { c.Network.Heal() }

func (c *ClientCluster) close() {
	c.Network.Close()
	for i := range c.stations {
		c.Crash(i)
	}
	if c.Cache != nil {
		c.Cache.Close()
	}
	if c.Tier != nil {
		c.Tier.Close()
	}
}
