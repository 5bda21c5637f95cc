package typed_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/typed"
)

func Example() {
	type User struct{ Name string }
	rows := map[string]User{"1": {"Ada"}, "2": {"Grace"}}

	memory, err := store.NewMemory(store.Config{}) // or a cluster.Node
	if err != nil {
		log.Fatal(err)
	}
	defer memory.Close()
	users, err := typed.New(typed.Config[User]{
		Cache: memory, Name: "users", TTL: time.Hour, NotFoundTTL: time.Minute,
		LoadMany: func(_ context.Context, ids []string) (map[string]User, error) {
			fmt.Println("loading", ids)
			found := map[string]User{}
			for _, id := range ids {
				if row, ok := rows[id]; ok {
					found[id] = row
				}
			}
			return found, nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer users.Close()

	ctx := context.Background()
	fmt.Println(users.Get(ctx, "1"))
	fmt.Println(users.GetMany(ctx, []string{"1", "2", "3"}))
	_, err = users.Get(ctx, "3")
	fmt.Println(errors.Is(err, coopcache.ErrNotFound))
	// Output:
	// loading [1]
	// {Ada} <nil>
	// loading [2 3]
	// map[1:{Ada} 2:{Grace}] <nil>
	// true
}
