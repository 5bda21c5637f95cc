package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/cluster/gossip"
	"github.com/coopcache/coopcache/transport"
)

// arrayFlags make a proxy a member of an array.
type arrayFlags struct {
	id, peerListen                string
	gossipListen, gossipAdvertise string
	join                          commaList
	placer                        string
	weight                        float64
	copies                        int
	handover                      time.Duration
}

func (a *arrayFlags) register(flags *flag.FlagSet) {
	flags.StringVar(&a.id, "id", "", "`name` of this member of an array, which decides its keys (default: its peer address)")
	flags.StringVar(&a.peerListen, "peer-listen", "", "`address` at which the array's members exchange objects")
	flags.StringVar(&a.gossipListen, "gossip-listen", "", "`address`, UDP and TCP, at which the array's members find each other")
	flags.StringVar(&a.gossipAdvertise, "gossip-advertise", "", "`address` at which others reach -gossip-listen (default: its port at the -advertise host)")
	flags.Var(&a.join, "join", "gossip `addresses` of other members, between commas; a name stands for all its addresses")
	flags.StringVar(&a.placer, "placer", "tulip", "`algorithm` that divides the keys, the same on every member: tulip, rendezvous or ring")
	flags.Float64Var(&a.weight, "weight", 1, "this member's share of the keys, relative to the others'")
	flags.IntVar(&a.copies, "copies", 2, "members that hold each object, the same on every member")
	flags.DurationVar(&a.handover, "handover", 5*time.Second, "longest `time` to spend giving objects to the other members on SIGTERM")
}

func (a *arrayFlags) enabled() bool { return a.peerListen != "" }

func (a *arrayFlags) check(flags *flag.FlagSet) error {
	switch {
	case !a.enabled():
		return needs(flags, "-peer-listen and -gossip-listen", "id", "gossip-listen", "gossip-advertise", "join", "placer", "weight", "copies", "handover")
	case a.gossipListen == "":
		return usagef("-peer-listen needs -gossip-listen")
	case !slices.Contains([]string{"tulip", "rendezvous", "ring"}, a.placer):
		return usagef("-placer is %q; want tulip, rendezvous or ring", a.placer)
	case a.copies < 1 || a.copies > cluster.MaxCopies:
		return usagef("-copies is %d; want 1 to %d", a.copies, cluster.MaxCopies)
	case a.weight <= 0:
		return usagef("-weight is %v; want a number above 0", a.weight)
	case a.handover < 0:
		return usagef("-handover is %v; want 0s or more", a.handover)
	}
	return checkAddrs("join", a.join)
}

// An arrayMember is this proxy's part in an array.
type arrayMember struct {
	*cluster.Node
	id       string
	gossip   *gossip.Group
	handover time.Duration
	logger   *slog.Logger
}

func joinArray(f *serveFlags, end transport.Transport, share coopcache.Store, hotBytes int64, logger *slog.Logger) (*arrayMember, error) {
	secret, err := f.peers.secret()
	if err != nil {
		return nil, err
	}
	a := &f.array
	m := &arrayMember{id: cmp.Or(a.id, end.Addr()), handover: a.handover, logger: logger}
	advertise := a.gossipAdvertise
	if host, _, err := net.SplitHostPort(f.peers.advertised()); err == nil && advertise == "" {
		advertise = net.JoinHostPort(host, "0")
	}
	m.gossip, err = gossip.New(gossip.Config{
		Self: coopcache.Member{ID: m.id, Addr: end.Addr(), Weight: a.weight},
		Addr: a.gossipListen, Advertise: advertise, Seeds: a.join,
		Secret: secret, Insecure: f.peers.insecure, Logger: logger,
	})
	if err != nil {
		return nil, fmt.Errorf("joining the array: %w", withPeerHint(err))
	}
	m.Node, err = cluster.New(cluster.Config{
		Transport: end, Members: m.gossip, ID: m.id, Copies: a.copies, Store: share, MaxHotBytes: cmp.Or(hotBytes, -1), Logger: logger,
		Placer: func(members []coopcache.Member) (coopcache.Placer, error) { return newPlacer(a.placer, members) },
	})
	if err != nil {
		return nil, errors.Join(err, m.gossip.Leave())
	}
	return m, nil
}

// Close hands over what time allows. The member keeps its place for a while, so
// that a restart moves no keys.
func (m *arrayMember) Close() error {
	if m.handover == 0 {
		return errors.Join(m.Node.Close(), m.gossip.Close())
	}
	ctx, cancel := context.WithTimeout(context.Background(), m.handover)
	defer cancel()
	// What is not handed over costs misses at worst, so it does not fail the command.
	if err := m.Leave(ctx); err != nil {
		m.logger.Warn("left the array before the handover was complete", "error", err)
	}
	return m.gossip.Close()
}
