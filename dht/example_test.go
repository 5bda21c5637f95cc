package dht_test

import (
	"context"
	"fmt"
	"time"

	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/transport"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// Three nodes form a ring on loopback, and agree on a key's home.
func Example() {
	ctx := context.Background()
	names := map[dht.ID]string{}
	var nodes []*dht.Node
	var seeds []string // none for the first node, which founds the ring
	for _, name := range []string{"red", "green", "blue"} {
		tcp, err := transport.Listen(transport.Config{})
		check(err)
		defer tcp.Close()
		node, err := dht.New(dht.Config{Transport: tcp, Name: name, SeedAddrs: seeds, Timeout: 10 * time.Second})
		check(err)
		defer node.Close()
		check(node.Join(ctx))
		names[node.Self().ID] = name
		nodes, seeds = append(nodes, node), append(seeds, tcp.Addr())
	}

	for _, node := range nodes {
		route, err := node.Lookup(ctx, dht.Hash("/logo.png"), 0)
		check(err)
		fmt.Println("home:", names[route.Home.ID], "hops:", route.Hops)
	}
	// Output:
	// home: blue hops: 1
	// home: blue hops: 1
	// home: blue hops: 0
}

// When a key's home crashes, the very next lookup ends at its first replica.
func ExampleClient() {
	ctx := context.Background()
	network, err := transport.NewNetwork(transport.NetworkConfig{Sequential: true})
	check(err)
	defer network.Close()
	for i := range 8 {
		end, err := network.Listen(fmt.Sprint("station", i))
		check(err)
		node, err := dht.New(dht.Config{Transport: end, SeedAddrs: []string{"station0"}, Manual: true})
		check(err)
		defer node.Close()
		check(node.Join(ctx))
	}

	end, err := network.Listen("proxy")
	check(err)
	client, err := dht.NewClient(dht.ClientConfig{Transport: end, Entries: []string{"station0", "station1"}})
	check(err)
	defer client.Close()

	for range 2 {
		route, err := client.Lookup(ctx, dht.Hash("/logo.png"), 1)
		check(err)
		fmt.Println("home:", route.Home.Addr, "replica:", route.Replicas[0].Addr)
		network.Crash(route.Home.Addr)
	}
	// Output:
	// home: station1 replica: station3
	// home: station3 replica: station7
}
