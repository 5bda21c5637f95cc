package coopcache_test

import (
	"context"
	"fmt"
	"log"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
)

// The same calls work on memory, on an array and on clients that share their caches.
func ExampleCache() {
	memory, err := store.NewMemory(store.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer memory.Close()
	var cache coopcache.Cache = memory

	loads := 0
	load := func(_ context.Context, key string) (coopcache.Object, error) {
		loads++
		return coopcache.Object{Value: fmt.Appendf(nil, "%s, load %d", key, loads)}, nil
	}
	show := func(obj coopcache.Object, err error) coopcache.Object {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s from %s\n", obj.Value, obj.Tier)
		return obj
	}

	ctx := context.Background()
	show(cache.Fetch(ctx, "user/42", load))
	old := show(cache.Fetch(ctx, "user/42", load))
	show(cache.Refresh(ctx, "user/42", old.Version, load))
	// Output:
	// user/42, load 1 from origin
	// user/42, load 1 from memory
	// user/42, load 2 from origin
}
