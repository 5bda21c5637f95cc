package backupicp_test

import (
	"context"
	"fmt"
	"log"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	ctx := context.Background()

	// On each client. Later stations name an earlier one in SeedAddrs.
	stationEnd, err := transport.Listen(transport.Config{})
	check(err)
	defer stationEnd.Close()
	station, err := backupicp.NewStation(backupicp.StationConfig{Transport: stationEnd})
	check(err)
	defer station.Close()
	check(station.Join(ctx))

	// On the proxy.
	proxyEnd, err := transport.Listen(transport.Config{DialOnly: true})
	check(err)
	defer proxyEnd.Close()
	backup, err := backupicp.NewTier(backupicp.TierConfig{Transport: proxyEnd, Entries: []string{stationEnd.Addr()}})
	check(err)
	defer backup.Close()
	cache, err := store.NewMemory(store.Config{MaxBytes: 1500, Tiers: []store.TierConfig{{Store: backup}}})
	check(err)

	// The second object evicts the first, which is still a hit.
	check(cache.Put(ctx, "first", coopcache.Object{Value: make([]byte, 1000)}))
	check(cache.Put(ctx, "second", coopcache.Object{Value: make([]byte, 1000)}))
	obj, err := cache.Get(ctx, "first")
	check(err)
	fmt.Println(len(obj.Value), "bytes from", obj.Tier)
	// Output: 1000 bytes from backup
}

func ExampleMessage_Encode() {
	raw := backupicp.Message{Op: backupicp.OpLookup, Name: backupicp.Name{0xab, 0xcd}}.Encode()
	fmt.Printf("%x\n", raw.Head)
	// Output: 010200abcd00000000000000000000000000000000000000000000
}
