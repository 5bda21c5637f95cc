package main

import (
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"time"

	"github.com/coopcache/coopcache/edge"
	"github.com/coopcache/coopcache/edge/stack"
)

// Beyond loopback, give the shield a Peers.SecretFile, every admin port a TokenFile,
// and the edges TLS.

const anyPort = "127.0.0.1:0"

var hosts = []string{"news.example", "shop.example"}

// node returns what both tiers share, and in particular their rules.
func node(origins []string, balance string) edge.Config {
	cfg := edge.Config{
		Listen: anyPort, Admin: edge.Admin{Listen: anyPort},
		Logger: slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelError})),
	}
	for _, host := range hosts {
		cfg.Sites = append(cfg.Sites, edge.Site{
			Hosts: []string{host}, Origins: origins, Balance: balance,
			Rules: []edge.Rule{{DefaultTTL: new(time.Hour), IgnoreQuery: []string{"utm_*"}}},
		})
	}
	return cfg
}

// shieldConfig makes a member of the array in front of the origins. It believes what the
// edges say of their clients, and passes its purges on to them.
func (d *demo) shieldConfig(i int) edge.Config {
	cfg := node([]string{d.origins[0].URL, d.origins[1].URL}, "round_robin")
	cfg.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
	cfg.Store.Array = stack.Array{ID: fmt.Sprint("shield-", i), PeerListen: anyPort, GossipListen: anyPort}
	if i > 0 {
		cfg.Store.Array.Join = []string{d.shield[0].Stores().GossipAddr()}
	}
	for _, e := range d.edges {
		cfg.Purge.ForwardTo = append(cfg.Purge.ForwardTo, "http://"+e.AdminAddr())
	}
	return cfg
}

// edgeConfig makes a node whose origins are the shield's members. All edges send one URL to the same member.
func (d *demo) edgeConfig() edge.Config {
	var shield []string
	for _, member := range d.shield {
		shield = append(shield, "http://"+member.Addr())
	}
	return node(shield, "rendezvous")
}
