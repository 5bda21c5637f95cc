package main

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/cluster/gossip"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

// This file is the part to copy. Beyond loopback, give each listening transport
// and each gossip an Addr.

// parts are closed in the reverse of the order in which they were opened.
type parts []io.Closer

func (p parts) Close() (err error) {
	for _, part := range slices.Backward(p) {
		err = errors.Join(err, part.Close())
	}
	return err
}

// A station lends memory to the client cluster.
type station struct {
	parts
	addr string
}

// start joins through seeds. Close the station even if it fails.
func (s *station) start(ctx context.Context, seeds []string, secret []byte, logger *slog.Logger) error {
	end, err := transport.Listen(transport.Config{Secret: secret, Logger: logger})
	if err != nil {
		return err
	}
	s.parts, s.addr = append(s.parts, end), end.Addr()
	node, err := backupicp.NewStation(backupicp.StationConfig{Transport: end, SeedAddrs: seeds, Logger: logger})
	if err != nil {
		return err
	}
	s.parts = append(s.parts, node)
	return node.Join(ctx)
}

type proxyConfig struct {
	id       string
	origin   *url.URL
	maxBytes int64
	seeds    []string // other proxies' gossip addresses
	stations []string
	logger   *slog.Logger

	// Stations are not trusted, and with the array's secret one could join it.
	arraySecret, stationSecret []byte
}

// A proxy is an HTTP cache on an array, whose share of the objects is in memory
// and, once evicted from there, in the client cluster.
type proxy struct {
	parts
	http.Handler
	cache  *httpcache.Cache
	node   *cluster.Node
	group  *gossip.Group
	backup *backupicp.Tier
}

// start joins the array. Close the proxy even if it fails.
func (p *proxy) start(cfg proxyConfig) error {
	toStations, err := transport.Listen(transport.Config{DialOnly: true, Secret: cfg.stationSecret, Logger: cfg.logger})
	if err != nil {
		return err
	}
	p.parts = append(p.parts, toStations)
	if p.backup, err = backupicp.NewTier(backupicp.TierConfig{Transport: toStations, Entries: cfg.stations, Logger: cfg.logger}); err != nil {
		return err
	}
	p.parts = append(p.parts, p.backup)
	memory, err := store.NewMemory(store.Config{MaxBytes: cfg.maxBytes, Tiers: []store.TierConfig{{Store: p.backup}}})
	if err != nil {
		return err
	}
	p.parts = append(p.parts, memory)

	end, err := transport.Listen(transport.Config{Secret: cfg.arraySecret, Logger: cfg.logger})
	if err != nil {
		return err
	}
	p.parts = append(p.parts, end)
	self := coopcache.Member{ID: cfg.id, Addr: end.Addr()}
	if p.group, err = gossip.New(gossip.Config{Self: self, SeedAddrs: cfg.seeds, Secret: cfg.arraySecret, Logger: cfg.logger}); err != nil {
		return err
	}
	p.parts = append(p.parts, p.group)
	p.node, err = cluster.New(cluster.Config{Transport: end, Members: p.group, ID: cfg.id, Store: memory, MaxHotBytes: cfg.maxBytes / 8, Logger: cfg.logger})
	if err != nil {
		return err
	}
	p.parts = append(p.parts, p.node)

	if p.cache, err = httpcache.New(httpcache.Config{Cache: p.node, Logger: cfg.logger}); err != nil {
		return err
	}
	p.parts = append(p.parts, p.cache)
	p.Handler = p.cache.Handler(httputil.NewSingleHostReverseProxy(cfg.origin))
	return nil
}
