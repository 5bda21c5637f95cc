package main

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/store"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestStationsBringASmallProxyNearAnInfiniteCache(t *testing.T) {
	var out strings.Builder
	rows, err := run(t.Context(), options{requests: 1000, memory: 256 << 10, stationMemory: 32 << 20, stations: 6, kill: 2}, &out, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	misses := func(i int) int64 { return rows[i].result[coopcache.TierOrigin].requests }
	if alone, backed, infinite := misses(0), misses(1), misses(2); backed > infinite+10 || alone < infinite+100 || rows[1].total().requests != 1000 {
		t.Fatalf("origin requests: %d alone, %d with stations, %d for an infinite cache\n%s", alone, backed, infinite, &out)
	}
}

func TestBostonTraceReachesItsHitRates(t *testing.T) {
	o := defaults()
	o.trace, o.requests = testenv.Trace(t, "bu-1995.squid.gz"), 50_000
	requests, infinite, err := workload(o, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	res, err := replayWithStations(t.Context(), o, requests, func(int) error { return nil })
	if err != nil {
		t.Fatal(err)
	}
	if hits, byteHits := res.hitRates(infinite.total()); hits < 0.55 || byteHits < 0.35 {
		t.Fatalf("hit rate %.4f and byte hit rate %.4f, want at least 0.55 and 0.35", hits, byteHits)
	}
}

func TestObjectThreeTimesTheSizeOfAStationIsAHit(t *testing.T) {
	large := object{id: 1, size: 3 << 20}
	o := options{memory: 512 << 10, stationMemory: large.size / 3, stations: 32}
	var addrs []string
	for i := range o.stations {
		addr, stop, err := startStation(t.Context(), fmt.Sprint("station-", i), addrs, o.stationMemory)
		if err != nil {
			t.Fatal(err)
		}
		defer func() { _ = stop() }()
		addrs = append(addrs, addr)
	}
	backup, stop, err := connectBackup(addrs[:1])
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = stop() }()
	res, err := replay(t.Context(), []object{large, large, large}, o.memory, []store.TierConfig{backup}, func(int) error {
		testenv.Eventually(t, "every chunk has left the proxy", func() bool { return backup.Store.(*backupicp.Tier).Stats().Queued == 0 })
		return nil
	})
	if got := res[coopcache.TierOrigin]; err != nil || got != (share{1, large.size}) {
		t.Fatalf("the origin sent %+v (%v), want the object once", got, err)
	}
}

func TestCheckCatchesAWrongBody(t *testing.T) {
	o := object{id: 7, size: 100}
	right, _ := io.ReadAll(o.body())
	other, _ := io.ReadAll(object{id: 8, size: 100}.body())
	var c client
	if err := c.check(bytes.NewReader(right), o); err != nil {
		t.Fatal(err)
	}
	for name, body := range map[string][]byte{"another object": other, "short": right[:99], "long": append(right[:100:100], 0), "shifted": append(right[8:], right[:8]...)} {
		if c.check(bytes.NewReader(body), o) == nil {
			t.Errorf("%s passed", name)
		}
	}
}
