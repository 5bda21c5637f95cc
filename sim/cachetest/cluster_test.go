package cachetest_test

import (
	"context"
	"errors"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/sim/cachetest"
	"github.com/coopcache/coopcache/store/policy"
)

const objects = 100

// pass fetches every object, and returns how many came from the origin.
func pass(t *testing.T, c *cachetest.ClientCluster) int {
	t.Helper()
	before := c.Origin.Total()
	for i := range objects {
		if key := strconv.Itoa(i); string(c.Fetch(key).Value) != key {
			t.Errorf("%s has the wrong value", key)
		}
	}
	return c.Origin.Total() - before
}

func TestClusterLosesNothingToFewerCrashesThanCopies(t *testing.T) {
	c := cachetest.NewClientCluster(t, cachetest.ClientClusterConfig{})
	pass(t, c)
	c.Crash(0, 5)
	if loads := pass(t, c); loads != 0 {
		t.Errorf("%d loads after two of eight stations crashed, want 0", loads)
	}
}

func TestClusterComesBackEmptyFromARestart(t *testing.T) {
	c := cachetest.NewClientCluster(t, cachetest.ClientClusterConfig{Stations: 2, Room: 1, Policy: policy.LRU})
	pass(t, c)
	c.Crash(0, 1)
	c.Restart(0, 1)
	c.Advance(time.Minute)
	if first, second := pass(t, c), pass(t, c); first != objects-1 || second != 0 {
		t.Errorf("%d loads and then %d; want all but the proxy's one, and then 0", first, second)
	}
}

func TestClusterServesThroughAPartitionAndHeals(t *testing.T) {
	c := cachetest.NewClientCluster(t, cachetest.ClientClusterConfig{Stations: 3, Room: 1, Policy: policy.LRU})
	pass(t, c)
	c.Partition(0, 1, 2)
	cutOff := pass(t, c)
	c.Heal()
	c.Advance(time.Minute)
	pass(t, c)
	if healed := pass(t, c); cutOff != objects || healed != 0 {
		t.Errorf("%d loads while cut off and %d when healed; want %d and 0", cutOff, healed, objects)
	}
}

func TestClusterExpiresByItsClock(t *testing.T) {
	c := cachetest.NewClientCluster(t, cachetest.ClientClusterConfig{TTL: time.Hour})
	pass(t, c)
	c.Advance(time.Hour - time.Millisecond)
	fresh := pass(t, c)
	c.Advance(time.Millisecond)
	if expired := pass(t, c); fresh != 0 || expired != objects {
		t.Errorf("%d loads just before the hour and %d on it; want 0 and %d", fresh, expired, objects)
	}
}

// flushing sends each backup before it returns, so that reads reach the stations.
type flushing struct{ *backupicp.Tier }

func (f flushing) Put(ctx context.Context, key string, obj coopcache.Object) error {
	err := f.Tier.Put(ctx, key, obj)
	for more := true; more; {
		more = f.Work(ctx)
	}
	return err
}

func TestBackupTierConforms(t *testing.T) {
	err := cachetest.TestStore(func(clock coopcache.Clock) (coopcache.Store, error) {
		// Of the cluster only the stations are used: this tier is on the suite's clock.
		end, err := cachetest.NewClientCluster(t, cachetest.ClientClusterConfig{}).Network.Listen("another proxy")
		if err != nil {
			return nil, err
		}
		tier, err := backupicp.NewTier(backupicp.TierConfig{Transport: end, Entries: []string{"station-0"}, Clock: clock, Manual: true})
		return flushing{tier}, err
	})
	if err != nil {
		t.Error(err)
	}
}

func TestOriginFailsAndStallsOnDemand(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var origin cachetest.Origin
		origin.Set("k", []byte("old"))
		origin.Hold()
		var slow coopcache.Object
		go func() { slow, _ = origin.Load(t.Context(), "k") }()
		synctest.Wait()
		origin.Set("k", []byte("new"))

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := origin.Load(ctx, "other"); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a held load gave %v, want its deadline", err)
		}
		origin.Release()
		synctest.Wait()
		origin.Fail(coopcache.ErrNotFound)
		_, err := origin.Load(t.Context(), "k")
		if string(slow.Value) != "old" || !errors.Is(err, coopcache.ErrNotFound) || origin.Loads("k") != 2 || origin.Total() != 3 {
			t.Errorf("slow load %q, failed load %v, %d of %d loads", slow.Value, err, origin.Loads("k"), origin.Total())
		}
	})
}
