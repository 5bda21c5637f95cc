package stack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/cluster/gossip"
	"github.com/coopcache/coopcache/cluster/tulip"
	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/hashring"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/rendezvous"
	"github.com/coopcache/coopcache/transport"
)

const defaultHandover = 5 * time.Second

// Array makes a node a member of an array: nodes that divide the keys among them, and
// act as one cache. Every member needs the same Placer, HashBy, Quorum and Copies.
type Array struct {
	// PeerListen is the address at which members exchange objects. The default is no array.
	PeerListen string `key:"peer_listen"`

	// GossipListen is the address, UDP and TCP, at which members find each other.
	GossipListen string `key:"gossip_listen"`

	// GossipAdvertise is where others reach GossipListen. The default is its port
	// at the host in Peers.Advertise.
	GossipAdvertise string `key:"gossip_advertise"`

	// Join lists gossip addresses of other members. A name stands for all its addresses.
	Join []string `key:"join"`

	// Name keeps this array apart from others that it could reach. Every member needs
	// the same. The default is none.
	Name string `key:"name"`

	// ID names this member, and decides its keys. The default is its peer address.
	ID string `key:"id"`

	// Placer divides the keys: "tulip", which is the default, "rendezvous" or "ring".
	Placer string `key:"placer"`

	// HashBy is the part of a URL that decides its owners under tulip: "key",
	// which is the default, "directory" or "host".
	HashBy string `key:"hash_by"`

	// Quorum is how much of the array a member must reach to cache and purge:
	// "half", which is the default, "majority" or "one".
	Quorum string `key:"quorum"`

	// Weight is this member's share of the keys, relative to the others'. The default is 1.
	Weight float64 `key:"weight"`

	// Copies is the number of members that hold each object. The default is 2.
	Copies int `key:"copies"`

	// Handover bounds the time that Close spends giving objects to the other
	// members. The default is 5 seconds.
	Handover *time.Duration `key:"handover"`
}

var (
	quorumRules = map[string]cluster.Quorum{"": cluster.QuorumHalf, "half": cluster.QuorumHalf, "majority": cluster.QuorumMajority, "one": cluster.QuorumOne}
	keyParts    = map[string]tulip.HashBy{"": tulip.ByKey, "key": tulip.ByKey, "directory": tulip.ByDirectory, "host": tulip.ByHost}
)

func (a Array) newPlacer(members []coopcache.Member) (coopcache.Placer, error) {
	switch a.Placer {
	case "ring":
		return hashring.New(members)
	case "rendezvous":
		return rendezvous.New(members)
	}
	return tulip.New(members, tulip.WithHashBy(keyParts[a.HashBy]))
}

func (c Config) inArray() bool { return c.Array.PeerListen != "" || c.Members != nil }

// checkArrayPorts sees that an array has one way to call its members, and one to find them.
func (c Config) checkArrayPorts() error {
	switch a := c.Array; {
	case !c.inArray():
		return setting.Needs("array", a, "`array.peer_listen` and `array.gossip_listen`")
	case (a.PeerListen != "") == (c.Transport != nil):
		return setting.Errorf("an array needs either `array.peer_listen`, or a Transport and Members")
	case c.Members == nil && a.GossipListen == "":
		return setting.Errorf("`array.peer_listen` needs `array.gossip_listen`")
	case c.Members != nil:
		return setting.Needs("array", Array{GossipListen: a.GossipListen, GossipAdvertise: a.GossipAdvertise, Join: a.Join, Weight: a.Weight}, "gossip, and not Members")
	}
	return nil
}

func (a Array) handover() time.Duration { return *cmp.Or(a.Handover, new(defaultHandover)) }

func (a Array) check() error {
	_, knownQuorum := quorumRules[a.Quorum]
	hashBy, knownPart := keyParts[a.HashBy]
	switch placer := cmp.Or(a.Placer, "tulip"); {
	case len(a.Name) > gossip.MaxNameSize:
		return setting.Errorf("`array.name` has %d bytes; want at most %d", len(a.Name), gossip.MaxNameSize)
	case !slices.Contains([]string{"tulip", "rendezvous", "ring"}, placer):
		return setting.Errorf("`array.placer` is %q; want tulip, rendezvous or ring", placer)
	case !knownPart:
		return setting.Errorf("`array.hash_by` is %q; want key, directory or host", a.HashBy)
	case hashBy != tulip.ByKey && placer != "tulip":
		return setting.Errorf("`array.hash_by` needs `array.placer` tulip")
	case !knownQuorum:
		return setting.Errorf("`array.quorum` is %q; want half, majority or one", a.Quorum)
	case a.Copies < 0 || a.Copies > cluster.MaxCopies:
		return setting.Errorf("`array.copies` is %d; want 1 to %d", a.Copies, cluster.MaxCopies)
	case !(a.Weight >= 0) || math.IsInf(a.Weight, 0):
		return setting.Errorf("`array.weight` is %v; want a number above 0", a.Weight)
	case a.handover() < 0:
		return setting.Errorf("`array.handover` is %v; want 0s or more", a.handover())
	}
	return cmp.Or(setting.CheckListen("array.peer_listen", a.PeerListen), setting.CheckListen("array.gossip_listen", a.GossipListen),
		setting.CheckAddrs("array.join", a.Join))
}

// A member is a stack's place in an array.
type member struct {
	node                     *cluster.Node
	id, peerAddr, gossipAddr string
}

// joinArray makes s.top this member's share, and puts the whole array in its place.
func (s *Stack) joinArray(cfg Config, end transport.Transport, hotBytes int64, clusters cluster.GroupedStore) error {
	a, id := cfg.Array, cmp.Or(cfg.Array.ID, end.Addr())
	members, gossipAddr := cfg.Members, ""
	if members == nil {
		group, err := s.openGossip(cfg, coopcache.Member{ID: id, Addr: end.Addr(), Weight: cmp.Or(a.Weight, 1)})
		if err != nil {
			return fmt.Errorf("joining the array: %w", withPeerHint(err))
		}
		members, gossipAddr = group, group.Addr()
	}
	node, err := cluster.New(tuned(cfg.Tune.Array, cluster.Config{
		Transport: end, Members: members, Array: a.Name, ID: id, Copies: a.Copies, Quorum: quorumRules[a.Quorum],
		Store: s.top, Grouped: clusters, MaxHotBytes: cmp.Or(hotBytes, -1), Logger: s.logger,
		Placer: a.newPlacer, Clock: cfg.Clock,
	}))
	if err != nil {
		return err
	}
	s.open.Add(node)
	if a.handover() > 0 {
		s.open.AddFunc(func() { s.handOver(node, loop.ClockOrSystem(cfg.Clock), a.handover()) })
	}
	s.top, s.member = node, member{node, id, end.Addr(), gossipAddr}
	watch(&s.assembly, "array", node.Stats)
	return nil
}

// openGossip's group is closed and not left, so the member keeps its place for a
// while and a restart moves no keys.
func (s *Stack) openGossip(cfg Config, self coopcache.Member) (*gossip.Group, error) {
	secret, err := cfg.Peers.secret()
	if err != nil {
		return nil, err
	}
	advertise := cfg.Array.GossipAdvertise
	if host, _, err := net.SplitHostPort(cfg.Peers.advertised()); err == nil && advertise == "" {
		advertise = net.JoinHostPort(host, "0")
	}
	group, err := gossip.New(gossip.Config{
		Self: self, Array: cfg.Array.Name, Addr: cfg.Array.GossipListen, Advertise: advertise, SeedAddrs: cfg.Array.Join,
		Secret: secret, Insecure: cfg.Peers.Insecure, Logger: s.logger,
	})
	if err != nil {
		return nil, err
	}
	s.open.Add(group)
	watch(&s.assembly, "gossip", group.Stats)
	return group, nil
}

// handOver does not fail Close: what it leaves behind costs misses at worst.
func (s *Stack) handOver(node *cluster.Node, clock coopcache.Clock, limit time.Duration) {
	ctx, cancel := loop.WithTimeout(context.Background(), clock, limit)
	defer cancel()
	if err := node.Leave(ctx); err != nil && !errors.Is(err, coopcache.ErrClosed) {
		s.logger.Warn("left the array before the handover was complete", "error", err)
	}
}

// Ready returns why a member of an array should get no traffic yet, or nil.
func (s *Stack) Ready() error {
	if s.member.node == nil {
		return nil
	}
	return s.member.node.Ready()
}

// Array returns this member of the array, or nil if there is no array.
func (s *Stack) Array() *cluster.Node { return s.member.node }

// ID returns this member's name, or "" if there is no array.
func (s *Stack) ID() string { return s.member.id }

// PeerAddr returns the address at which other members call this one, or "".
func (s *Stack) PeerAddr() string { return s.member.peerAddr }

// GossipAddr returns the address for other members' Join, or "".
func (s *Stack) GossipAddr() string { return s.member.gossipAddr }
