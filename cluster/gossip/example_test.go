package gossip_test

import (
	"context"
	"fmt"
	"log"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/gossip"
)

// A Group goes in the Members field of a cluster.Config.
func Example() {
	first, err := gossip.New(gossip.Config{Self: coopcache.Member{ID: "a", Addr: "127.0.0.1:7001"}})
	if err != nil {
		log.Fatal(err)
	}
	defer first.Close()
	second, err := gossip.New(gossip.Config{
		Self:      coopcache.Member{ID: "b", Addr: "127.0.0.1:7002"},
		SeedAddrs: []string{first.Addr()},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer second.Close()

	members, _ := second.Members(context.Background())
	for _, m := range members {
		fmt.Println(m.ID, m.Addr)
	}
	// Output:
	// a 127.0.0.1:7001
	// b 127.0.0.1:7002
}
