package p2p_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/p2p"
	"github.com/coopcache/coopcache/transport"
)

func Example() {
	ctx := context.Background()
	load := func(_ context.Context, key string) (coopcache.Object, error) {
		fmt.Println("the origin sends", key)
		return coopcache.Object{Value: []byte("hello")}, nil
	}

	// Each turn of this loop would be a machine of its own.
	var clients []*p2p.Client
	var seeds []string
	for range 3 {
		tcp, err := transport.Listen(transport.Config{})
		if err != nil {
			log.Fatal(err)
		}
		defer tcp.Close()
		client, err := p2p.New(p2p.Config{Transport: tcp, SeedAddrs: seeds, Timeout: 30 * time.Second})
		if err != nil {
			log.Fatal(err)
		}
		defer client.Close()
		if err := client.Join(ctx); err != nil {
			log.Fatal(err)
		}
		clients, seeds = append(clients, client), append(seeds, tcp.Addr())
	}

	for _, client := range clients {
		obj, err := client.Fetch(ctx, "/greeting", load)
		fmt.Println(string(obj.Value), err)
	}
	// Output:
	// the origin sends /greeting
	// hello <nil>
	// hello <nil>
	// hello <nil>
}
