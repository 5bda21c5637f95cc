// Command cdn runs a small CDN on loopback: two edges, in front of a shield of three
// members, in front of two origins, for two sites. It stops an origin and a member,
// reloads and purges, checks every body, and counts what reaches the origins. The part
// to copy is config.go.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/coopcache/coopcache/edge"
	"github.com/coopcache/coopcache/httpcache"
)

const pages = 100 // of each site, in each folder

func main() {
	log.SetFlags(0)
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func page(host, path string) string { return strings.Repeat(host+path+"\n", 300) }

type demo struct {
	fetches       atomic.Int64
	origins       []*httptest.Server
	shield, edges []*edge.Node
	running       errgroup.Group
}

func run(ctx context.Context, out io.Writer) (err error) {
	d := &demo{}
	for range 2 {
		origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			d.fetches.Add(1)
			fmt.Fprint(w, page(r.Host, r.URL.Path)) // with no lifetime, which a rule then gives it
		}))
		defer origin.Close()
		d.origins = append(d.origins, origin)
	}
	ctx, stop := context.WithTimeout(ctx, 2*time.Minute)
	defer func() {
		stop()
		err = errors.Join(err, d.running.Wait())
	}()
	if err := d.start(ctx); err != nil {
		return err
	}

	fmt.Fprintf(out, "2 sites, 2 edges, a shield of 3, 2 origins. Each step asks both edges for %d pages.\n", 2*pages)
	for _, step := range []struct {
		name, folder string
		before       func() error
	}{
		{"cold", "old", nil},
		{"after 20 reloads of every node", "old", func() error { return d.reload(20) }},
		{"after a purge of one page at the shield", "old", func() error {
			return d.shield[0].Purge(ctx, httpcache.Selection{URL: "http://news.example/old/7"})
		}},
		{"new pages, with an origin gone", "new", func() error { d.origins[0].Close(); return nil }},
		{"newer pages, with a member gone too", "newer", func() error { return d.shield[2].Close() }},
	} {
		if step.before != nil {
			if err := step.before(); err != nil {
				return err
			}
		}
		if err := d.browse(ctx, step.folder); err != nil {
			return err
		}
		fmt.Fprintf(out, "%-40s %3d from the origins, none failed\n", step.name, d.fetches.Swap(0))
	}
	return nil
}

func (d *demo) start(ctx context.Context) error {
	for i := range 5 {
		tier, cfg := &d.shield, d.shieldConfig(i)
		if i >= 3 {
			tier, cfg = &d.edges, d.edgeConfig()
		}
		node, err := edge.Open(cfg)
		if err != nil {
			return err
		}
		*tier = append(*tier, node)
		d.running.Go(func() error { return node.Run(ctx) })
	}
	for slices.ContainsFunc(d.shield, func(n *edge.Node) bool { return n.Ready() != nil || n.Stores().Array().Stats().MembersUp != 3 }) {
		select {
		case <-time.After(20 * time.Millisecond):
		case <-ctx.Done():
			return fmt.Errorf("waiting for the shield: %w", ctx.Err())
		}
	}
	return d.reload(1) // the edges' ports are known only now
}

func (d *demo) reload(times int) (err error) {
	to := func(node *edge.Node, cfg edge.Config) {
		_, failure := node.Reload(func() (edge.Config, error) { return cfg, nil })
		err = errors.Join(err, failure)
	}
	for range times {
		for i, node := range d.shield {
			to(node, d.shieldConfig(i))
		}
		for _, node := range d.edges {
			to(node, d.edgeConfig())
		}
	}
	return err
}

// browse asks both edges at once for each page, as clients that came by different advertisements.
func (d *demo) browse(ctx context.Context, folder string) error {
	var clients errgroup.Group
	clients.SetLimit(8)
	for n := range len(hosts) * pages {
		host, path := hosts[n/pages], fmt.Sprintf("/%s/%d", folder, n%pages)
		for i, node := range d.edges {
			clients.Go(func() error {
				body, err := get(ctx, fmt.Sprintf("http://%s%s?utm_source=%d", node.Addr(), path, i), host)
				if err == nil && body != page(host, path) {
					err = fmt.Errorf("%s%s has a wrong body", host, path)
				}
				return err
			})
		}
	}
	return clients.Wait()
}

func get(ctx context.Context, url, host string) (string, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return "", err
	}
	req.Host = host
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", url, resp.Status, body)
	}
	return string(body), err
}
