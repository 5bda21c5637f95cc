package cluster

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/rendezvous"
	"github.com/coopcache/coopcache/store"
)

func TestListInAnotherOrderBuildsNoPlacer(t *testing.T) {
	var builds atomic.Int64
	count := func(c *Config) {
		c.Placer = func(members []coopcache.Member) (coopcache.Placer, error) {
			builds.Add(1)
			return rendezvous.New(members)
		}
	}
	inArray(t, 3, count, func(a *array) {
		before, reversed := builds.Load(), slices.Clone(a.list)
		slices.Reverse(reversed)
		a.setList(reversed)
		pass(time.Second)
		if more := builds.Load() - before; more != 0 {
			a.Errorf("%d placers were built", more)
		}
	})
}

type panicsOnDelete struct{ coopcache.Store }

func (s panicsOnDelete) Delete(ctx context.Context, key string) error {
	if key == "bad" {
		panic("the store's own")
	}
	return s.Store.Delete(ctx, key)
}

func TestPanicOfAStoreReachesTheCallerAndSparesOtherKeys(t *testing.T) {
	memory, err := store.NewMemory(store.Config{})
	if err != nil {
		t.Fatal(err)
	}
	inArray(t, 1, func(c *Config) { c.Store = panicsOnDelete{memory} }, func(a *array) {
		defer func() {
			if p := recover(); p != "the store's own" {
				a.Errorf("recovered %v", p)
			}
			a.must(a.node("a").Delete(a.Context(), "good"))
		}()
		a.must(a.node("a").Delete(a.Context(), "bad"))
	})
}
