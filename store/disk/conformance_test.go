package disk_test

import (
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim/cachetest"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
)

func TestKeepsTheStoreContract(t *testing.T) {
	for name, cfg := range map[string]disk.Config{
		"in the buffer cache": {},
		"on disk":             {MaxMemoryBytes: 1, Manual: true},
	} {
		err := cachetest.TestStore(func(clock coopcache.Clock) (coopcache.Store, error) {
			cfg.Dir, cfg.Clock = t.TempDir(), clock
			return disk.Open(cfg)
		})
		if err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestKeepsTheCacheContractAsATier(t *testing.T) {
	err := cachetest.TestCache(func(clock coopcache.Clock) (coopcache.Cache, error) {
		lower, err := disk.Open(disk.Config{InMemory: true, MaxMemoryBytes: 1, Clock: clock})
		if err != nil {
			return nil, err
		}
		t.Cleanup(func() { lower.Close() })
		return store.NewMemory(store.Config{MaxBytes: 1, Clock: clock, Tiers: []store.TierConfig{{Store: lower, WriteThrough: true}}})
	})
	if err != nil {
		t.Error(err)
	}
}
