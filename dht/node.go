package dht

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/transport"
)

type state uint8

const (
	stateOut state = iota // before Join, and during Leave
	stateJoining
	stateJoined
	stateClosed
)

// A Node is one member of a ring. It is safe for concurrent use.
type Node struct {
	caller
	self   Peer
	logger *slog.Logger
	loops  *loop.Group   // nil when manual
	turn   chan struct{} // held by the Join, Leave or Step that is making calls
	warned bool          // of a name in use; guarded by turn

	mu     sync.Mutex
	state  state
	seeds  []string
	table  table // holds only peers that this node has heard from itself
	absent absentees
	chores chores
	random *rand.Rand
	served int64
}

// nodeProbes keeps an absent peer in mind for about a day of default steps.
// Seeds are never forgotten.
const nodeProbes = 10_000

// New returns a node that is in no ring until [Node.Join].
func New(cfg Config) (*Node, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	addr := cfg.Transport.Addr()
	self := Peer{ID: Hash(cmp.Or(cfg.Name, addr)), Addr: addr}
	n := &Node{
		caller: caller{transport: cfg.Transport, clock: loop.ClockOrSystem(cfg.Clock), timeout: cmp.Or(cfg.Timeout, defaultTimeout)},
		self:   self,
		logger: cmp.Or(cfg.Logger, slog.Default()),
		turn:   make(chan struct{}, 1),
		seeds:  slices.DeleteFunc(distinct(cfg.SeedAddrs), func(seed string) bool { return seed == addr }),
		table:  newTable(self, cmp.Or(cfg.LeafSize, defaultLeafSize), cfg.Distance),
		absent: absentees{maxProbes: nodeProbes},
		random: newRandom(cfg.Seed, self.ID),
	}
	n.witness = n
	n.forget()
	if err := cfg.Transport.Handle(transport.ServiceDHT, n.handle); err != nil {
		return nil, fmt.Errorf("dht: %w", err)
	}
	if !cfg.Manual {
		n.loops = loop.NewGroup(n.clock)
		n.loops.Every(cmp.Or(cfg.Interval, defaultInterval), n.Step)
	}
	return n, nil
}

// Self returns the node as its peers know it.
func (n *Node) Self() Peer { return n.self }

// Joined reports whether the node answers for keys.
func (n *Node) Joined() bool { return n.currentState() == stateJoined }

func (n *Node) currentState() state {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.state
}

// Lookup finds the home of id, which may be this node, and up to replicas of
// the nodes that are next closest. It routes round the nodes that fail, and
// takes at most four times Config.Timeout. Its error is the context's, or wraps
// [ErrUnavailable] or [coopcache.ErrClosed].
func (n *Node) Lookup(ctx context.Context, id ID, replicas int) (Route, error) {
	w := n.newWalk(id, replicas)
	w.local = n
	return n.count(w.run(ctx, func() (reply, error) {
		switch rep := n.answer(&w.find); {
		case rep.status == statusJoining:
			return w.enter(ctx, addrsOf(n.Neighbors(id, maxLeafSize)))
		case rep.status != statusOut:
			return rep, nil
		case n.currentState() == stateClosed:
			return reply{}, coopcache.ErrClosed
		}
		return reply{}, fmt.Errorf("%w: %w; call Join", ErrUnavailable, errOut)
	}))
}

// Neighbors returns up to count members of the leaf set, the closest to id
// first. It makes no call, and never names this node. At id's home they are the
// replication set.
func (n *Node) Neighbors(id ID, count int) []Peer {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.table.leaves.nearest(id, count, nil)
}

// Suspect reports that a call of the user's own to addr failed. Lookups and
// Neighbors leave that peer out until it answers a probe, which the next step sends.
func (n *Node) Suspect(addr string) { n.failed(addr, faultSuspected) }

// Stats returns the node's counts.
func (n *Node) Stats() Stats {
	s := n.stats()
	n.mu.Lock()
	defer n.mu.Unlock()
	s.Served = n.served
	s.Dropped = n.absent.dropped
	s.Peers = int64(len(n.table.peers()))
	s.Leaves = int64(len(n.table.leaves.peers))
	s.Absent = int64(len(n.absent.list))
	return s
}

// Close stops the node without a word to its peers; [Node.Leave] spares them
// finding out. It leaves the transport open.
func (n *Node) Close() error {
	n.mu.Lock()
	was := n.state
	n.state = stateClosed
	n.mu.Unlock()
	if n.loops != nil {
		n.loops.Stop()
	}
	if was != stateClosed {
		// This fails only if the transport has closed, and then the handler is gone too.
		_ = n.transport.Handle(transport.ServiceDHT, nil)
	}
	return nil
}

func addrsOf(peers []Peer) []string {
	addrs := make([]string, len(peers))
	for i, p := range peers {
		addrs[i] = p.Addr
	}
	return addrs
}
