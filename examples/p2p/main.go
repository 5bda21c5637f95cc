// Command p2p runs twenty clients that share their caches over loopback, in front
// of an HTTP origin. Half-way through it kills four, and it checks every body.
package main

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/p2p"
)

const (
	clientCount = 20
	killCount   = clientCount / 5
	objectCount = 500
)

func main() {
	scheme := flag.String("scheme", "", fmt.Sprintf("one of %v (default: each in turn)", p2p.Schemes()))
	requests := flag.Int("requests", 200, "requests by each client")
	flag.Parse()
	schemes := p2p.Schemes()
	if *scheme != "" {
		schemes = []p2p.Scheme{p2p.Scheme(*scheme)}
	}
	for _, s := range schemes {
		if err := run(context.Background(), s, *requests, os.Stdout); err != nil {
			log.Fatal(err)
		}
	}
}

func run(ctx context.Context, scheme p2p.Scheme, requests int, out io.Writer) error {
	origin := startOrigin()
	defer origin.Close()
	g := &group{}
	defer g.close()
	if err := g.start(ctx, scheme, origin.load); err != nil {
		return err
	}

	var mu sync.Mutex
	done, tiers := 0, map[coopcache.Tier]int{}
	count := func(tier coopcache.Tier) (halfWay bool) {
		mu.Lock()
		defer mu.Unlock()
		tiers[tier]++
		done++
		return done == clientCount*requests/2
	}
	users, ctx := errgroup.WithContext(ctx)
	for i, client := range g.clients {
		users.Go(func() error {
			popularity := rand.NewZipf(rand.New(rand.NewPCG(1, uint64(i))), 1.1, 10, objectCount-1)
			for range requests {
				path := "/" + strconv.FormatUint(popularity.Uint64(), 10)
				obj, err := client.Fetch(ctx, path, origin.load)
				if err != nil {
					return fmt.Errorf("client %d, fetching %s: %w", i, path, err)
				}
				if !bytes.Equal(obj.Value, page(path)) {
					return fmt.Errorf("client %d got a wrong body for %s from the %s tier", i, path, obj.Tier)
				}
				if count(obj.Tier) {
					g.kill(killCount)
				}
			}
			return nil
		})
	}
	if err := users.Wait(); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out, "%-10s  %d right bodies: %4d own, %4d from clients, %4d from the proxy, %4d from the origin\n", scheme, done,
		tiers[coopcache.TierMemory], tiers[coopcache.TierPeer], tiers[p2p.TierProxy], tiers[coopcache.TierOrigin])
	return err
}
