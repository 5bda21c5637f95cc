// Command cdn runs an origin, an array of three proxies and a client cluster
// behind them, all on loopback. It asks for more pages than the proxies can hold,
// purges one, stops a proxy, and counts what reaches the origin. The wiring is in node.go.
package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"slices"
	"sync/atomic"
	"time"
)

const (
	site       = "www.example.com" // every proxy is asked under this name, so they share their keys
	pages      = 300
	pageBytes  = 8 << 10
	proxyBytes = 512 << 10
	stations   = 6
)

func main() {
	log.SetFlags(0)
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func page(path string) []byte {
	return bytes.Repeat(fmt.Appendf(nil, "%-15s\n", path), pageBytes/16)
}

type demo struct {
	out     io.Writer
	loads   atomic.Int64
	proxies []*proxy
	urls    []string
}

func run(ctx context.Context, out io.Writer) (err error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	d := &demo{out: out}
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		d.loads.Add(1)
		w.Header().Set("Cache-Control", "max-age=3600")
		_, _ = w.Write(page(r.URL.Path))
	}))
	defer origin.Close()
	var running parts
	defer func() { err = errors.Join(err, running.Close()) }()

	cfg := proxyConfig{
		origin: &url.URL{Scheme: "http", Host: origin.Listener.Addr().String()}, maxBytes: proxyBytes,
		arraySecret: []byte(rand.Text()), stationSecret: []byte(rand.Text()),
		logger: slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})),
	}
	for range stations {
		s := new(station)
		running = append(running, s)
		if err := s.start(ctx, cfg.stations, cfg.stationSecret, cfg.logger); err != nil {
			return err
		}
		cfg.stations = append(cfg.stations, s.addr)
	}
	for _, cfg.id = range []string{"a", "b", "c"} {
		p := new(proxy)
		running = append(running, p)
		if err := p.start(cfg); err != nil {
			return err
		}
		server := httptest.NewServer(p)
		defer server.Close()
		cfg.seeds, d.proxies, d.urls = append(cfg.seeds, p.group.Addr()), append(d.proxies, p), append(d.urls, server.URL)
	}
	return d.perform(ctx)
}

func (d *demo) perform(ctx context.Context) error {
	fmt.Fprintf(d.out, "%d pages of %d KiB, 3 proxies of %d KiB, %d stations\n", pages, pageBytes>>10, proxyBytes>>10, stations)
	nothing := func() error { return nil }
	for _, step := range []struct {
		name   string
		before func() error
		via    int
	}{
		{"cold, through a", nothing, 0},
		{"again, through b", nothing, 1},
		{"b purged a page; through c", func() error { return d.proxies[1].cache.Purge(ctx, "http://"+site+"/7") }, 2},
		{"c has stopped; through a", func() error { p := d.proxies[2]; d.proxies = d.proxies[:2]; return p.Close() }, 0},
	} {
		if err := d.settle(ctx); err != nil {
			return err
		}
		if err := step.before(); err != nil {
			return err
		}
		backedUp := d.backupHits()
		for n := range pages {
			if err := get(ctx, d.urls[step.via], fmt.Sprint("/", n)); err != nil {
				return err
			}
		}
		fmt.Fprintf(d.out, "%-27s %3d from the origin, %3d from the stations\n", step.name, d.loads.Swap(0), d.backupHits()-backedUp)
	}
	return nil
}

// settle waits until the proxies know each other, and have sent their copies and backups.
func (d *demo) settle(ctx context.Context) error {
	for slices.ContainsFunc(d.proxies, func(p *proxy) bool {
		s := p.node.Stats()
		return p.node.Ready() != nil || s.MembersUp != int64(len(d.proxies)) || s.LogPending+p.backup.Stats().Queued > 0
	}) {
		select {
		case <-time.After(20 * time.Millisecond):
		case <-ctx.Done():
			return fmt.Errorf("waiting for the array: %w", ctx.Err())
		}
	}
	return nil
}

func (d *demo) backupHits() (n int64) {
	for _, p := range d.proxies {
		n += p.backup.Stats().Hits
	}
	return n
}

func get(ctx context.Context, proxyURL, path string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, proxyURL+path, nil)
	if err != nil {
		return err
	}
	req.Host = site
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && !bytes.Equal(body, page(path)) {
		err = fmt.Errorf("%s: %s with a wrong body", path, resp.Status)
	}
	return err
}
