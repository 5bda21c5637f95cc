package store_test

import (
	"context"
	"fmt"
	"log"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
)

func ExampleMemory_Fetch() {
	cache, err := store.NewMemory(store.Config{MaxBytes: 256 << 20})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	greet := func(_ context.Context, key string) (coopcache.Object, error) {
		return coopcache.Object{Value: []byte("hello, " + key)}, nil
	}
	for range 2 {
		obj, err := cache.Fetch(context.Background(), "world", greet)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s (%s)\n", obj.Value, obj.Tier)
	}
	// Output:
	// hello, world (origin)
	// hello, world (memory)
}

// Any store can be a tier. This one catches what a cache of two objects evicts.
func ExampleTier() {
	lower, err := store.NewMemory(store.Config{})
	if err != nil {
		log.Fatal(err)
	}
	cache, err := store.NewMemory(store.Config{
		MaxBytes: 2,
		Size:     func(string, []byte) int64 { return 1 },
		Policy:   policy.LRU,
		Tiers:    []store.TierConfig{{Store: lower}},
		OnEvict:  func(key string, _ coopcache.Object) { fmt.Println("evicted", key) },
	})
	if err != nil {
		log.Fatal(err)
	}
	ctx := context.Background()
	for _, key := range []string{"a", "b", "c"} {
		if err := cache.Put(ctx, key, coopcache.Object{Value: []byte("value of " + key)}); err != nil {
			log.Fatal(err)
		}
	}
	obj, err := cache.Get(ctx, "a")
	fmt.Printf("%s, %v\n", obj.Value, err)
	// Output:
	// evicted a
	// evicted b
	// value of a, <nil>
}
