package backupicp

import (
	"context"
	"fmt"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
)

// These tests walk through section 3.3 of the paper.

func TestHomeReplicatesAStoreAndAloneAnswersALookup(t *testing.T) {
	c := newCluster(t, 8, TierConfig{})
	_, holders := c.backUp("a", "1")
	if len(holders) != 3 || c.objectsAtStations() != 3 {
		t.Fatalf("sent to %q, held %d times; want three copies", holders, c.objectsAtStations())
	}
	c.want("a", "1")
	c.wantRequests("proxy>" + holders[0] + " lookup")
}

func TestHomeThatMissesAsksItsSetThenReplicatesExceptToWhoAnswered(t *testing.T) {
	c := newCluster(t, 8, TierConfig{})
	sent, holders := c.backUp("a", "1")
	home, loser, keeper := holders[0], holders[1], holders[2]
	for _, addr := range []string{home, loser} {
		if err := c.stations[addr].store.Delete(bg, string(sent.Name[:])); err != nil {
			t.Fatal(err)
		}
	}

	c.want("a", "1")
	c.wantRequests("proxy>"+home+" lookup", home+">"+loser+" lookup", home+">"+keeper+" lookup")
	c.drain()
	c.wantRequests(home + ">" + loser + " store")
	c.want("a", "1")
	c.wantRequests("proxy>" + home + " lookup")
}

func TestObjectsSurviveNewHomes(t *testing.T) {
	c := newCluster(t, 8, TierConfig{})
	for i := range 100 {
		c.backUp(fmt.Sprint(i), "v")
	}
	c.addStation()
	c.addStation()
	for i := range 100 {
		c.want(fmt.Sprint(i), "v")
	}
	if n := c.stations["station8"].Stats().SetHits + c.stations["station9"].Stats().SetHits; n == 0 {
		t.Fatal("no object moved to a new home, so this shows nothing")
	}
}

func TestBackupBitIsSetByALookupAndClearedByTheOrigin(t *testing.T) {
	c := newCluster(t, 4, TierConfig{})
	proxy := must(store.NewMemory(store.Config{MaxBytes: 1, Size: func(string, []byte) int64 { return 1 },
		Policy: policy.LRU, Tiers: []store.TierConfig{{Store: c.tier}}, Clock: c.clock}))
	request := func(key string, stale uint64, tier coopcache.Tier, storesSoFar int64) coopcache.Object {
		t.Helper()
		obj := must(proxy.Refresh(bg, key, stale, func(_ context.Context, key string) (coopcache.Object, error) {
			return coopcache.Object{Value: []byte(key)}, nil
		}))
		c.drain()
		if got := c.tier.Stats().Stores; obj.Tier != tier || got != storesSoFar {
			t.Fatalf("%s came from %s, with %d stores so far; want %s and %d", key, obj.Tier, got, tier, storesSoFar)
		}
		return obj
	}
	request("a", 0, coopcache.TierOrigin, 0)
	request("b", 0, coopcache.TierOrigin, 1)      // evicts a, bit 0
	request("a", 0, coopcache.TierBackup, 2)      // evicts b, bit 0
	b := request("b", 0, coopcache.TierBackup, 2) // evicts a, bit 1
	request("b", b.Version, coopcache.TierOrigin, 2)
	request("a", 0, coopcache.TierBackup, 3) // evicts b, refreshed and so bit 0
}
