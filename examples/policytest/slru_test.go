package main

import (
	"context"
	"log"
	"strconv"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim/cachetest"
)

func TestSLRUKeepsTheContract(t *testing.T) {
	if err := cachetest.TestPolicy(SLRU); err != nil {
		t.Error(err)
	}
}

func TestScanDoesNotFlushWhatWasHit(t *testing.T) {
	got := cachetest.Replay(SLRU, 3, "a a 1 2 3 4 a")
	if want := (cachetest.Outcome{Hits: "a a", Evicted: "1 2", Held: "3 4 a"}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestVictimsComeBackFromStationsAfterACrash(t *testing.T) {
	cluster := cachetest.NewClientCluster(t, cachetest.ClientClusterConfig{Policy: SLRU, Room: 10})
	for i := range 50 {
		cluster.Fetch(strconv.Itoa(i))
	}
	cluster.Crash(0, 1)
	if tier := cluster.Fetch("7").Tier; tier != coopcache.TierBackup || cluster.Origin.Loads("7") != 1 {
		t.Errorf("answered by %s after %d loads; want the backup after 1", tier, cluster.Origin.Loads("7"))
	}
}

func Example() {
	if err := compare(context.Background(), ""); err != nil {
		log.Fatal(err)
	}
	// Output:
	// lru      hit rate 33.1%
	// fifo     hit rate 29.5%
	// clock    hit rate 34.2%
	// lfu      hit rate 39.9%
	// sieve    hit rate 39.9%
	// s3fifo   hit rate 41.1%
	// gdsf     hit rate 37.0%
	// arc      hit rate 41.1%
	// wtinylfu hit rate 42.1%
	// slru     hit rate 40.0%
}
