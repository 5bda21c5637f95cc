package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"math"
	"net"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/cluster/gossip"
	"github.com/coopcache/coopcache/cluster/tulip"
	"github.com/coopcache/coopcache/transport"
)

// arrayFlags make a proxy a member of an array.
type arrayFlags struct {
	id, peerListen                string
	gossipListen, gossipAdvertise string
	join                          commaList
	placer, hashBy, quorum        string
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
	flags.StringVar(&a.hashBy, "hash-by", "key", "`part` of a URL that decides its owners under -placer tulip, the same on every member: key, directory or host")
	flags.StringVar(&a.quorum, "quorum", "half", "`rule` for how much of the array a member must reach to cache and purge, the same on every member: half, majority or one")
	flags.Float64Var(&a.weight, "weight", 1, "this member's share of the keys, relative to the others'")
	flags.IntVar(&a.copies, "copies", 2, "members that hold each object, the same on every member")
	flags.DurationVar(&a.handover, "handover", 5*time.Second, "longest `time` to spend giving objects to the other members on SIGTERM")
}

func quorumRules() map[string]cluster.Quorum {
	return map[string]cluster.Quorum{"half": cluster.QuorumHalf, "majority": cluster.QuorumMajority, "one": cluster.QuorumOne}
}

func keyParts() map[string]tulip.HashBy {
	return map[string]tulip.HashBy{"key": tulip.ByKey, "directory": tulip.ByDirectory, "host": tulip.ByHost}
}

func (a *arrayFlags) newPlacer(members []coopcache.Member) (coopcache.Placer, error) {
	if a.placer == "tulip" {
		return tulip.New(members, tulip.WithHashBy(keyParts()[a.hashBy]))
	}
	return newPlacer(a.placer, members)
}

func (a *arrayFlags) enabled() bool { return a.peerListen != "" }

func (a *arrayFlags) check(flags *flag.FlagSet) error {
	_, knownQuorum := quorumRules()[a.quorum]
	hashBy, knownPart := keyParts()[a.hashBy]
	switch {
	case !a.enabled():
		return needs(flags, "-peer-listen and -gossip-listen", "id", "gossip-listen", "gossip-advertise", "join", "placer", "hash-by", "quorum", "weight", "copies", "handover")
	case a.gossipListen == "":
		return usagef("-peer-listen needs -gossip-listen")
	case !slices.Contains([]string{"tulip", "rendezvous", "ring"}, a.placer):
		return usagef("-placer is %q; want tulip, rendezvous or ring", a.placer)
	case !knownPart:
		return usagef("-hash-by is %q; want key, directory or host", a.hashBy)
	case hashBy != tulip.ByKey && a.placer != "tulip":
		return usagef("-hash-by needs -placer tulip")
	case !knownQuorum:
		return usagef("-quorum is %q; want half, majority or one", a.quorum)
	case a.copies < 1 || a.copies > cluster.MaxCopies:
		return usagef("-copies is %d; want 1 to %d", a.copies, cluster.MaxCopies)
	case !(a.weight > 0) || math.IsInf(a.weight, 0):
		return usagef("-weight is %v; want a number above 0", a.weight)
	case a.handover < 0:
		return usagef("-handover is %v; want 0s or more", a.handover)
	}
	return checkAddrs("join", a.join)
}

// joinArray makes p.top this member's share, and puts the whole array in its place.
func (p *proxy) joinArray(f *serveFlags, end transport.Transport, hotBytes int64, clusters cluster.GroupedStore) error {
	a, id := &f.array, cmp.Or(f.array.id, end.Addr())
	group, err := p.openGossip(f, coopcache.Member{ID: id, Addr: end.Addr(), Weight: a.weight})
	if err != nil {
		return fmt.Errorf("joining the array: %w", withPeerHint(err))
	}
	node, err := cluster.New(cluster.Config{
		Transport: end, Members: group, ID: id, Copies: a.copies, Quorum: quorumRules()[a.quorum],
		Store: p.top, Grouped: clusters, MaxHotBytes: cmp.Or(hotBytes, -1), Logger: p.logger,
		Placer: a.newPlacer,
	})
	if err != nil {
		return err
	}
	p.open.add(node)
	if a.handover > 0 {
		p.open.add(closerFunc(func() { p.handOver(node, a.handover) }))
	}
	p.top, p.ready = node, node.Ready
	watch(p.readout, "array", node.Stats)
	describe(p.readout, "members", func() []memberStatus { return memberStatuses(node) })
	p.identify(id)
	p.announce("peer-listen", end.Addr())
	p.announce("gossip-listen", group.Addr())
	return nil
}

// openGossip's group is closed and not left, so the member keeps its place for a
// while and a restart moves no keys.
func (p *proxy) openGossip(f *serveFlags, self coopcache.Member) (*gossip.Group, error) {
	secret, err := f.peers.secret()
	if err != nil {
		return nil, err
	}
	advertise := f.array.gossipAdvertise
	if host, _, err := net.SplitHostPort(f.peers.advertised()); err == nil && advertise == "" {
		advertise = net.JoinHostPort(host, "0")
	}
	group, err := gossip.New(gossip.Config{
		Self: self, Addr: f.array.gossipListen, Advertise: advertise, SeedAddrs: f.array.join,
		Secret: secret, Insecure: f.peers.insecure, Logger: p.logger,
	})
	if err != nil {
		return nil, err
	}
	p.open.add(group)
	watch(p.readout, "gossip", group.Stats)
	return group, nil
}

// handOver does not fail the command: what it leaves behind costs misses at worst.
func (p *proxy) handOver(node *cluster.Node, limit time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	if err := node.Leave(ctx); err != nil {
		p.logger.Warn("left the array before the handover was complete", "error", err)
	}
}

type memberStatus struct {
	ID     string  `json:"id"`
	Addr   string  `json:"addr"`
	Weight float64 `json:"weight"`
	Down   bool    `json:"down"`
}

func memberStatuses(node *cluster.Node) (list []memberStatus) {
	for _, m := range node.Members() {
		list = append(list, memberStatus{m.ID, m.Addr, cmp.Or(m.Weight, 1), m.Down})
	}
	return list
}
