// Readthrough puts a typed cache, on an array of three nodes, in front of a slow
// database: the use that groupcache is known for. The nodes talk over loopback TCP,
// and would each be a process in a deployment.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/transport"
	"github.com/coopcache/coopcache/typed"
)

// A User is a row of the database.
type User struct{ Name, Team string }

// join is all that a process does to take part.
func join(peers transport.Transport, addrs []string, db *database) (*cluster.Node, *typed.Cache[User], error) {
	node, err := cluster.New(cluster.Config{Transport: peers, Members: cluster.Addrs(addrs...), Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return nil, nil, err
	}
	users, err := typed.New(typed.Config[User]{
		Cache: node, Name: "users", LoadMany: db.users,
		TTL: time.Hour, NotFoundTTL: time.Minute, RefreshAfter: 50 * time.Minute,
	})
	return node, users, err
}

type database struct {
	rows      sync.Map
	keysAsked atomic.Int64
}

// users leaves out the IDs that have no row.
func (db *database) users(_ context.Context, ids []string) (map[string]User, error) {
	db.keysAsked.Add(int64(len(ids)))
	time.Sleep(50 * time.Millisecond)
	found := map[string]User{}
	for _, id := range ids {
		if row, ok := db.rows.Load(id); ok {
			found[id] = row.(User)
		}
	}
	return found, nil
}

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer) error {
	var transports []*transport.TCP
	var addrs []string
	for range 3 {
		t, err := transport.Listen(transport.Config{})
		if err != nil {
			return err
		}
		defer t.Close()
		transports, addrs = append(transports, t), append(addrs, t.Addr())
	}
	db := new(database)
	var nodes []*cluster.Node
	var caches []*typed.Cache[User]
	for _, t := range transports {
		node, users, err := join(t, addrs, db)
		if err != nil {
			return err
		}
		defer node.Close()
		defer users.Close()
		nodes, caches = append(nodes, node), append(caches, users)
	}
	for _, node := range nodes {
		for node.Ready() != nil {
			time.Sleep(10 * time.Millisecond)
		}
	}

	// read has 90 callers, spread over the nodes, want three users at once. The third does not exist.
	read := func(when string, caches []*typed.Cache[User]) error {
		found, errs := make([]map[string]User, 90), make([]error, 90)
		var wg sync.WaitGroup
		for i := range found {
			wg.Go(func() { found[i], errs[i] = caches[i%len(caches)].GetMany(ctx, []string{"1", "2", "3"}) })
		}
		wg.Wait()
		fmt.Fprintf(out, "%s: %v, keys loaded: %d\n", when, found[0], db.keysAsked.Swap(0))
		return errors.Join(errs...)
	}

	db.rows.Store("1", User{"Ada", "red"})
	db.rows.Store("2", User{"Grace", "red"})
	if err := errors.Join(read("cold", caches), read("warm", caches)); err != nil {
		return err
	}
	db.rows.Store("1", User{"Ada", "blue"}) // change the row first, and then tell the cache
	return errors.Join(
		caches[1].Delete(ctx, "1"),
		read("after a delete", caches),
		caches[2].Clear(ctx),
		read("after a clear", caches),
		nodes[0].Close(),
		read("with a node stopped", caches[1:]),
	)
}
