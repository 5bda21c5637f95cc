package main

import (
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
	main()
	// Output:
	// LRU      hit rate 0.331
	// SLRU     hit rate 0.400
	// S3-FIFO  hit rate 0.411
	// Belady   hit rate 0.547
}
