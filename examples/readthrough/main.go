// Readthrough puts an array of three nodes in front of a slow database, with no
// HTTP: the use that groupcache is known for. The nodes talk over loopback TCP, and
// would each be a process in a deployment.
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

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/transport"
)

type database struct {
	rows    sync.Map
	queries atomic.Int64
}

// load is a coopcache.Loader.
func (db *database) load(_ context.Context, key string) (coopcache.Object, error) {
	db.queries.Add(1)
	time.Sleep(50 * time.Millisecond)
	row, ok := db.rows.Load(key)
	if !ok {
		return coopcache.Object{}, coopcache.ErrNotFound
	}
	return coopcache.Object{Value: []byte(row.(string)), Expires: time.Now().Add(time.Hour)}, nil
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
	var nodes []*cluster.Node
	for _, t := range transports {
		node, err := cluster.New(cluster.Config{Transport: t, Members: cluster.Addrs(addrs...), Logger: slog.New(slog.DiscardHandler)})
		if err != nil {
			return err
		}
		defer node.Close()
		nodes = append(nodes, node)
	}
	for _, node := range nodes {
		for node.Ready() != nil {
			time.Sleep(10 * time.Millisecond)
		}
	}

	db := new(database)
	// read has 90 callers, spread over the nodes, want one row at once.
	read := func(when string, nodes []*cluster.Node) error {
		objects, errs := make([]coopcache.Object, 90), make([]error, 90)
		var wg sync.WaitGroup
		for i := range objects {
			wg.Go(func() { objects[i], errs[i] = nodes[i%len(nodes)].Fetch(ctx, "colour/42", db.load) })
		}
		wg.Wait()
		fmt.Fprintf(out, "%s: %s, queries: %d\n", when, objects[0].Value, db.queries.Swap(0))
		return errors.Join(errs...)
	}

	db.rows.Store("colour/42", "red")
	if err := errors.Join(read("cold", nodes), read("warm", nodes)); err != nil {
		return err
	}
	db.rows.Store("colour/42", "blue") // change the row first, and then tell the cache
	return errors.Join(
		nodes[1].Delete(ctx, "colour/42"),
		read("after a delete", nodes),
		nodes[0].Close(),
		read("with a node stopped", nodes[1:]),
	)
}
