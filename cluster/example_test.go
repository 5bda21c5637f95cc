package cluster_test

import (
	"context"
	"fmt"
	"log"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/transport"
)

// Three nodes on an in-memory network. In production each gets its transport from
// transport.Listen, and leaves Manual unset.
func Example() {
	ctx := context.Background()
	network, _ := transport.NewNetwork(transport.NetworkConfig{})
	defer network.Close()
	nodes := map[string]*cluster.Node{}
	for _, addr := range []string{"a", "b", "c"} {
		t, _ := network.Listen(addr)
		node, err := cluster.New(cluster.Config{Transport: t, Members: cluster.Addrs("a", "b", "c"), Manual: true})
		if err != nil {
			log.Fatal(err)
		}
		defer node.Close()
		nodes[addr] = node
	}

	load := func(_ context.Context, key string) (coopcache.Object, error) {
		fmt.Println("loading", key)
		return coopcache.Object{Value: []byte("hello")}, nil
	}
	for _, addr := range []string{"a", "b", "c"} {
		obj, _ := nodes[addr].Fetch(ctx, "greeting", load)
		fmt.Printf("%s has %s\n", addr, obj.Value)
	}
	if err := nodes["b"].Delete(ctx, "greeting"); err != nil {
		log.Fatal(err)
	}
	_, err := nodes["c"].Get(ctx, "greeting")
	fmt.Println(err)
	// Output:
	// loading greeting
	// a has hello
	// b has hello
	// c has hello
	// coopcache: not found
}
