package cachetest_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/coopcache/coopcache/sim/cachetest"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
)

func ExampleReplay() {
	fmt.Printf("%+v\n", cachetest.Replay(policy.LRU, 2, "a b a c a"))
	fmt.Printf("%+v\n", cachetest.Replay(policy.FIFO, 2, "a b a c a"))
	// Output:
	// {Hits:a a Evicted:b Held:a c}
	// {Hits:a Evicted:a b Held:a c}
}

func ExampleTestPolicy() {
	fmt.Println(cachetest.TestPolicy(policy.SIEVE))
	// Output: <nil>
}

func ExampleOrigin() {
	clock := cachetest.NewClock()
	origin := &cachetest.Origin{TTL: time.Hour, Clock: clock}
	cache, err := store.NewMemory(store.Config{Clock: clock})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	for range 3 {
		obj, err := cache.Fetch(context.Background(), "k", origin.Load)
		fmt.Println(obj.Tier, origin.Loads("k"), err)
		clock.Advance(40 * time.Minute)
	}
	// Output:
	// origin 1 <nil>
	// memory 1 <nil>
	// origin 2 <nil>
}
