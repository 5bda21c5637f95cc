package disk_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// After a restart, one read from disk brings in a page and its images.
func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "cache")
	check(err)
	defer os.RemoveAll(dir)
	urls := []string{"https://example.com/index.html", "https://example.com/img/logo.png", "https://example.com/img/map.png"}

	s, err := disk.Open(disk.Config{Dir: dir, MaxBytes: 10 << 30})
	check(err)
	for _, url := range urls {
		check(s.Put(ctx, url, coopcache.Object{Value: []byte("...")}))
	}
	check(s.Close())

	s, err = disk.Open(disk.Config{Dir: dir, MaxBytes: 10 << 30})
	check(err)
	defer s.Close()
	for _, url := range urls {
		obj, err := s.Get(ctx, url)
		check(err)
		fmt.Println(obj.Tier, url)
	}
	// Output:
	// disk https://example.com/index.html
	// memory https://example.com/img/logo.png
	// memory https://example.com/img/map.png
}

// A small memory store on top makes the disk a [coopcache.Cache], which loads its own misses.
func Example_tier() {
	ctx := context.Background()
	lower, err := disk.Open(disk.Config{InMemory: true})
	check(err)
	defer lower.Close()
	cache, err := store.NewMemory(store.Config{MaxBytes: 1 << 20, Tiers: []store.TierConfig{{Store: lower, WriteThrough: true}}})
	check(err)
	defer cache.Close()

	_, err = cache.Fetch(ctx, "greeting", func(context.Context, string) (coopcache.Object, error) {
		return coopcache.Object{Value: []byte("hello")}, nil
	})
	check(err)
	obj, err := lower.Get(ctx, "greeting")
	check(err)
	fmt.Printf("%s\n", obj.Value)
	// Output: hello
}

func ExampleStore_GetCluster() {
	ctx := context.Background()
	s, err := disk.Open(disk.Config{InMemory: true})
	check(err)
	defer s.Close()
	for _, key := range []string{"users/ada/name", "posts/1/title", "users/ada/avatar"} {
		check(s.Put(ctx, key, coopcache.Object{Value: []byte("...")}))
	}

	keys, _, err := s.GetCluster(ctx, "users/ada/name")
	check(err)
	fmt.Println(keys)
	// Output: [users/ada/name users/ada/avatar]
}
