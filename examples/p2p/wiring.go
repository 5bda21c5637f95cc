package main

import (
	"context"
	"crypto/ed25519"
	"io"
	"log/slog"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/p2p"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

// A group is what would be one client on each machine, and perhaps their proxy.
type group struct {
	clients []*p2p.Client
	sockets []*transport.TCP // the clients'
	parts   []io.Closer
}

func (g *group) start(ctx context.Context, scheme p2p.Scheme, load coopcache.Loader) error {
	// The kill is no news, so nothing is logged.
	cfg := p2p.Config{Scheme: scheme, MaxBytes: 512 << 10, Timeout: 10 * time.Second, Logger: slog.New(slog.DiscardHandler)}
	if scheme.HasProxy() {
		addr, key, err := g.startProxy(scheme, load)
		if err != nil {
			return err
		}
		cfg.Proxy, cfg.ProxyKeys = addr, []ed25519.PublicKey{key}
	}
	for range clientCount {
		// On a real network, set Addr and a Secret.
		tcp, err := transport.Listen(transport.Config{})
		if err != nil {
			return err
		}
		g.sockets, g.parts = append(g.sockets, tcp), append(g.parts, tcp)
		cfg.Transport = tcp
		client, err := p2p.New(cfg)
		if err != nil {
			return err
		}
		g.clients, g.parts = append(g.clients, client), append(g.parts, client)
		if err := client.Join(ctx); err != nil {
			return err
		}
		cfg.SeedAddrs = []string{tcp.Addr()}
	}
	return nil
}

// startProxy starts a proxy that loads every object itself and signs it, so that no client can forge one.
func (g *group) startProxy(scheme p2p.Scheme, load coopcache.Loader) (addr string, public ed25519.PublicKey, err error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return "", nil, err
	}
	cache, err := store.NewMemory(store.Config{MaxBytes: 1 << 20})
	if err != nil {
		return "", nil, err
	}
	tcp, err := transport.Listen(transport.Config{})
	if err != nil {
		return "", nil, err
	}
	g.parts = append(g.parts, cache, tcp)
	proxy, err := p2p.NewProxy(p2p.ProxyConfig{Transport: tcp, Scheme: scheme, Cache: cache, Load: load, Key: private})
	if err != nil {
		return "", nil, err
	}
	g.parts = append(g.parts, proxy)
	return tcp.Addr(), public, nil
}

// kill closes some clients' sockets with calls under way. Their own users carry on from the origin.
func (g *group) kill(count int) {
	for _, tcp := range g.sockets[:count] {
		tcp.Close()
	}
}

func (g *group) close() {
	for _, part := range slices.Backward(g.parts) {
		part.Close()
	}
}
