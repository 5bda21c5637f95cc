package cluster

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/lease"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/read"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
)

// oneCluster groups everything in a store. It calls pause after it has read.
type oneCluster struct {
	*store.Memory
	pause func()
}

func (c oneCluster) GetCluster(ctx context.Context, _ string) (keys []string, objects []coopcache.Object, err error) {
	for key := range c.Keys() {
		if obj, err := c.Get(ctx, key); err == nil {
			keys, objects = append(keys, key), append(objects, obj)
		}
	}
	c.pause()
	return keys, objects, nil
}

func grouped(pause func()) func(*Config) {
	return func(c *Config) {
		if c.Transport.Addr() != "client" {
			memory, _ := store.NewMemory(store.Config{})
			c.Store, c.Grouped = memory, oneCluster{memory, pause}
		}
	}
}

func (a *array) putAll(value string, keys ...string) {
	a.Helper()
	for _, key := range keys {
		a.must(a.node("a").Put(a.Context(), key, object(value)))
	}
}

func numbered(count int) (keys []string) {
	for i := range count {
		keys = append(keys, fmt.Sprintf("k%03d", i))
	}
	return keys
}

func TestReadBringsItsClusterFromADiskBeneathMemory(t *testing.T) {
	overDisk := func(c *Config) {
		if c.Transport.Addr() == "a" {
			files, err := disk.Open(disk.Config{InMemory: true, Manual: true})
			if err != nil {
				t.Fatal(err)
			}
			c.Store, _ = store.NewMemory(store.Config{Tiers: []store.TierConfig{{Store: files, WriteThrough: true}}})
			c.Grouped = files
		}
	}
	inArray(t, 1, overDisk, func(a *array) {
		const page, image, deleted, elsewhere = "http://h/d/", "http://h/d/1.png", "http://h/d/2.png", "http://other/"
		a.putAll("old", page, image, deleted, elsewhere)
		client := a.start("client", asClient)
		a.wantValue(page, "old", "client")
		pass(time.Second)
		a.must(a.node("a").Delete(a.Context(), deleted))
		a.wantValue(image, "old", "client")
		a.wantValue(deleted, "", "client")
		a.wantValue(elsewhere, "old", "client")
		if s := client.Stats(); s.Prefetched != 2 || s.PrefetchHits != 1 || s.HotHits != 1 || s.PeerHits != 2 {
			t.Errorf("%+v; want 2 prefetched, a hit on one of them, and 2 peer hits", s)
		}
	})
}

func TestReadsDoNotWaitForClustersAndTheQueueIsBounded(t *testing.T) {
	var asked atomic.Int64
	inArray(t, 1, grouped(func() { asked.Add(1); pass(900 * time.Millisecond) }), func(a *array) {
		keys := numbered(100)
		a.putAll("v", keys...)
		client := a.start("client", asClient)
		for _, key := range keys {
			if took := timed(func() { a.wantValue(key, "v", "client") }); took != 2*time.Millisecond {
				t.Fatalf("a hit took %v, want one round trip", took)
			}
		}
		pass(time.Minute)
		// The first is fetched at once. The next brings all those that were queued with it.
		if s := client.Stats(); s.ClustersSkipped != 100-1-read.MaxWantedClusters || asked.Load() != 2 {
			t.Errorf("%d clusters skipped and %d asked for; want 35 and 2", s.ClustersSkipped, asked.Load())
		}
	})
}

func TestClusterIsBoundedInObjectsAndBytes(t *testing.T) {
	for size, want := range map[int]int64{1: protocol.MaxRelatives, lease.MaxSeedBytes: read.MaxClusterBytes / lease.MaxSeedBytes, lease.MaxSeedBytes + 1: 0} {
		tune := func(c *Config) {
			grouped(func() {})(c)
			c.Size = func(_ string, value []byte) int64 { return int64(len(value)) }
		}
		inArray(t, 1, tune, func(a *array) {
			value := strings.Repeat("v", size)
			a.putAll(value, numbered(300)...)
			client := a.start("client", asClient)
			a.wantValue("k000", value, "client")
			pass(time.Second)
			if got := client.Stats().Prefetched; got != want {
				t.Errorf("%d objects of %d bytes were prefetched, want %d", got, size, want)
			}
		})
	}
}

func TestOnlyThePrimarysObjectsComeAndOnlyToANodeWithHotCopies(t *testing.T) {
	inArray(t, 2, grouped(func() {}), func(a *array) {
		a.fill()
		key, owned := a.keyOf("a"), 0
		a.putAll("v", key)
		for i := range objects {
			if a.node("a").Placer().Owner(fmt.Sprint("k", i)) == "a" {
				owned++
			}
		}
		for want, tune := range map[int]func(*Config){owned: nil, 0: noHot} {
			client := a.start("client", asClient, tune)
			a.wantValue(key, "v", "client")
			pass(time.Second)
			if s := client.Stats(); s.Prefetched != int64(want) || s.ClustersFetched != int64(min(want, 1)) {
				t.Errorf("%d prefetched in %d clusters, want %d", s.Prefetched, s.ClustersFetched, want)
			}
			a.stop("client")
		}
	})
}

// slowDeleter is a store whose Delete takes effect late.
type slowDeleter struct{ *store.Memory }

func (s slowDeleter) Delete(ctx context.Context, key string) error {
	pass(100 * time.Millisecond)
	return s.Memory.Delete(ctx, key)
}

func TestDeleteThatCrossesAClusterIsNotUndone(t *testing.T) {
	// The cluster is read at 0, and sent at 200 ms. A delete takes 100 ms.
	for _, deleteAt := range []time.Duration{-50 * time.Millisecond, 50 * time.Millisecond, 199 * time.Millisecond} {
		tune := func(c *Config) {
			if grouped(func() { pass(200 * time.Millisecond) })(c); c.Store != nil {
				c.Store = slowDeleter{c.Store.(*store.Memory)}
			}
		}
		inArray(t, 1, tune, func(a *array) {
			a.putAll("old", "page", "kept")
			// Its version is ahead of the writer's clock, so that cannot condemn it.
			a.must(a.node("a").cfg.Store.Put(a.Context(), "image", coopcache.Object{Value: []byte("old"), Version: protocol.MaxVersion - 1}))
			client := a.start("client", asClient)
			done := make(chan error)
			time.AfterFunc(time.Second+deleteAt, func() { done <- client.Delete(a.Context(), "image") })
			pass(time.Second)
			a.wantValue("page", "old", "client")
			a.must(<-done)
			pass(time.Second)
			a.wantValue("image", "", "client")
			if got := client.Stats().Prefetched; got != 1 {
				t.Errorf("delete at %v: %d prefetched, want the one other object", deleteAt, got)
			}
		})
	}
}

func TestClustersNeedAStore(t *testing.T) {
	if _, err := New(Config{Transport: addressOnly{}, Members: Addrs("a"), Grouped: oneCluster{}}); !errors.Is(err, coopcache.ErrConfig) {
		t.Errorf("got %v, want ErrConfig", err)
	}
}
