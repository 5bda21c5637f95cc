package backupicp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vclock"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	bg    = context.Background()
	quiet = slog.New(slog.DiscardHandler)
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A cluster is a proxy's tier and its stations, stepped by the test.
type cluster struct {
	*testing.T
	clock    *vclock.Clock
	net      *transport.Network
	tier     *Tier
	addrs    []string
	stations map[string]*Station
	events   []transport.Event  // of Backward ICP alone
	onEvent  func(sent Message) // optional
}

func newCluster(t *testing.T, stations int, cfg TierConfig) *cluster {
	c := &cluster{T: t, clock: vclock.New(time.Unix(1e9, 0)), stations: map[string]*Station{}}
	c.net = must(transport.NewNetwork(transport.NetworkConfig{Sequential: true, Seed: 1, OnMessage: func(e transport.Event) {
		if e.Service != transport.ServiceBackup {
			return
		}
		e.Head = slices.Clone(e.Head)
		c.events = append(c.events, e)
		if m, err := Decode(e.Message); err == nil && c.onEvent != nil {
			c.onEvent(m)
		}
	}}))
	t.Cleanup(func() { c.net.Close() })
	for range stations {
		c.addStation()
	}
	cfg.Transport, cfg.Entries = must(c.net.Listen("proxy")), c.addrs[:min(2, stations)]
	cfg.Clock, cfg.Logger, cfg.Manual, cfg.Seed, cfg.Rand = c.clock, quiet, true, 1, rand.NewChaCha8([32]byte{})
	c.tier = must(NewTier(cfg))
	t.Cleanup(func() { c.tier.Close() })
	return c
}

func (c *cluster) addStation() {
	addr := fmt.Sprint("station", len(c.addrs))
	s := must(NewStation(StationConfig{Transport: must(c.net.Listen(addr)), SeedAddrs: slices.Clone(c.addrs[:min(1, len(c.addrs))]),
		Clock: c.clock, Logger: quiet, Seed: 1, Manual: true}))
	c.Cleanup(func() { s.Close() })
	if err := s.Join(bg); err != nil {
		c.Fatal(err)
	}
	c.addrs, c.stations[addr] = append(c.addrs, addr), s
}

// drain runs every queued job.
func (c *cluster) drain() {
	for worked := true; worked; {
		worked = c.tier.Work(bg)
		for _, addr := range c.addrs {
			worked = c.stations[addr].Work(bg) || worked
		}
	}
}

func (c *cluster) put(key, value string) {
	c.Helper()
	if err := c.tier.Put(bg, key, coopcache.Object{Value: []byte(value)}); err != nil {
		c.Fatal(err)
	}
}

func (c *cluster) delete(key string) {
	c.Helper()
	if err := c.tier.Delete(bg, key); err != nil {
		c.Fatal(err)
	}
}

// backUp stores an object, and returns its Store message and who holds it, the home first.
func (c *cluster) backUp(key, value string) (sent Message, holders []string) {
	c.events = nil
	c.put(key, value)
	c.drain()
	for _, e := range c.events {
		if m := must(Decode(e.Message)); m.Op == OpStore {
			sent, holders = m, append(holders, e.To)
		}
	}
	c.events = nil
	return sent, holders
}

// want checks the key's value; "" stands for a miss.
func (c *cluster) want(key, value string) {
	c.Helper()
	obj, err := c.tier.Get(bg, key)
	if value == "" && !errors.Is(err, coopcache.ErrNotFound) || value != "" && (err != nil || string(obj.Value) != value) {
		c.Fatalf("Get(%q) = %q, %v; want %q", key, obj.Value, err, value)
	}
}

// wantRequests checks the requests sent since the last check.
func (c *cluster) wantRequests(want ...string) {
	c.Helper()
	var got []string
	for _, e := range c.events {
		if !e.Reply {
			op := map[Op]string{OpStore: "store", OpLookup: "lookup", OpDelete: "delete"}[must(Decode(e.Message)).Op]
			got = append(got, fmt.Sprintf("%s>%s %s", e.From, e.To, op))
		}
	}
	if c.events = nil; !slices.Equal(got, want) {
		c.Fatalf("requests:\n got %q\nwant %q", got, want)
	}
}

func (c *cluster) objectsAtStations() (n int) {
	for _, s := range c.stations {
		n += int(s.store.(*store.Memory).Stats().Objects)
	}
	return n
}
