package cluster_test

import (
	"context"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/cluster/tulip"
	"github.com/coopcache/coopcache/sim/cachetest"
	"github.com/coopcache/coopcache/transport"
)

// inTurn gives each call to the next node.
type inTurn struct {
	network *transport.Network
	nodes   []*cluster.Node
	calls   atomic.Int64
}

func (c *inTurn) next() *cluster.Node { return c.nodes[int(c.calls.Add(1))%len(c.nodes)] }

func (c *inTurn) Get(ctx context.Context, key string) (coopcache.Object, error) {
	return c.next().Get(ctx, key)
}

func (c *inTurn) Put(ctx context.Context, key string, obj coopcache.Object) error {
	return c.next().Put(ctx, key, obj)
}

func (c *inTurn) Delete(ctx context.Context, key string) error { return c.next().Delete(ctx, key) }

func (c *inTurn) Fetch(ctx context.Context, key string, load coopcache.Loader) (coopcache.Object, error) {
	return c.next().Fetch(ctx, key, load)
}

func (c *inTurn) Refresh(ctx context.Context, key string, stale uint64, load coopcache.Loader) (coopcache.Object, error) {
	return c.next().Refresh(ctx, key, stale, load)
}

func (c *inTurn) Close() error {
	for _, n := range c.nodes {
		n.Close()
	}
	return c.network.Close()
}

func TestArrayKeepsTheCacheContract(t *testing.T) {
	addrs := []string{"a", "b", "c"}
	for name, c := range map[string]struct {
		callers  int
		hotBytes int64
	}{"one node": {1, 0}, "every node": {3, -1}, "every node with hot copies": {3, 0}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				err := cachetest.TestCache(func(clock coopcache.Clock) (coopcache.Cache, error) {
					array := new(inTurn)
					array.network, _ = transport.NewNetwork(transport.NetworkConfig{})
					for i, addr := range addrs {
						tr, _ := array.network.Listen(addr)
						n, err := cluster.New(cluster.Config{
							Transport: tr, Members: cluster.Addrs(addrs...), Clock: clock, Manual: true,
							MaxHotBytes: c.hotBytes, Logger: slog.New(slog.DiscardHandler),
						})
						if err != nil {
							return nil, err
						}
						if i < c.callers {
							array.nodes = append(array.nodes, n)
						}
					}
					return array, nil
				})
				if err != nil {
					t.Error(err)
				}
			})
		})
	}
}

func TestTulipKeepsThePlacerContract(t *testing.T) {
	if err := cachetest.TestPlacer(tulip.Placer(), cachetest.Promises{Weights: true, AnyOrder: true, AllOwners: true}); err != nil {
		t.Error(err)
	}
}
