package rendezvous_test

import (
	"fmt"
	"log"
	"strings"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/rendezvous"
)

func ExampleNew() {
	table, err := rendezvous.New([]coopcache.Member{{ID: "a"}, {ID: "b"}, {ID: "c", Weight: 2}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(table.AppendOwners(nil, "/logo.png", 2))
	// Output:
	// [a b]
}

func ExampleNewSquid() {
	parents, err := rendezvous.NewSquid([]coopcache.Member{{ID: "cache1.example.net"}, {ID: "cache2.example.net"}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(parents.Owner("HTTP://Example.COM:80/obj/0"))
	// Output: cache2.example.net
}

func ExampleReadMembership() {
	membership, err := rendezvous.ReadMembership(strings.NewReader(`Proxy Array Information/1.0
ArrayEnabled: 1
ConfigID: 7
ArrayName: edge
ListTTL: 900

cache1 192.0.2.1 8080 http://cache1/array coopcache 3600 UP 100 2048
cache2 192.0.2.2 8080 http://cache2/array coopcache 12 DOWN 100 2048
`))
	if err != nil {
		log.Fatal(err)
	}
	array, err := rendezvous.NewCARP(membership.Members())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(membership.TTL, array.Owner("http://example.com/"))
	// Output: 15m0s cache1
}
