package hashring_test

import (
	"fmt"
	"log"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/hashring"
)

func ExampleNew() {
	ring, err := hashring.New([]coopcache.Member{
		{ID: "small", Weight: 2000},
		{ID: "medium", Weight: 3000},
		{ID: "large", Weight: 8000},
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(ring.Owner("/logo.png"))
	fmt.Println(ring.AppendOwners(nil, "/logo.png", 2))
	// Output:
	// medium
	// [medium large]
}

func ExampleNewJump() {
	shards := []coopcache.Member{{ID: "0"}, {ID: "1"}, {ID: "2"}, {ID: "3"}}
	for _, down := range []bool{false, true} {
		shards[1].Down = down
		jump, err := hashring.NewJump(shards)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(jump.Owner("a"), jump.Owner("b"), jump.Owner("c"), jump.Owner("d"), jump.Owner("e"))
	}
	// Output:
	// 1 2 2 2 3
	// 2 2 2 2 3
}

func ExampleNewNginx() {
	upstream, err := hashring.NewNginx([]coopcache.Member{{ID: "127.0.0.1:21201"}, {ID: "127.0.0.1:21202"}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(upstream.Owner("/obj/0"))
	// Output: 127.0.0.1:21201
}

func ExampleBounded() {
	members := []coopcache.Member{{ID: "a"}, {ID: "b"}, {ID: "c"}}
	ring, err := hashring.New(members)
	if err != nil {
		log.Fatal(err)
	}
	bounded, err := hashring.NewBounded(ring, members, 1.25)
	if err != nil {
		log.Fatal(err)
	}
	for range 12 {
		id := bounded.Acquire("/viral.mp4")
		defer bounded.Release(id)
	}
	fmt.Println(bounded.Load("a"), bounded.Load("b"), bounded.Load("c"))
	// Output:
	// 2 5 5
}
