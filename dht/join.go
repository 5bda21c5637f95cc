package dht

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/coopcache/coopcache"
)

// joinRounds bounds the rounds of greetings in a join. It takes one, or a few
// when neighbors are joining or failing at the same time.
const joinRounds = 16

// Join enters the ring through any seed that answers, or founds one if there
// are no seeds. The node answers for keys once every member of its leaf set
// has confirmed it. If Join fails, each step tries again.
//
// The error wraps [ErrUnavailable] if no seed answers, and
// [coopcache.ErrConfig] if a live node has the same name.
func (n *Node) Join(ctx context.Context) error {
	n.mu.Lock()
	if n.state == stateOut {
		n.state = stateJoining
		n.forget()
	}
	n.mu.Unlock()
	if err := n.takeTurn(ctx); err != nil {
		return err
	}
	defer n.endTurn()
	return n.join(ctx)
}

// Leave is Close after telling the peers in the node's tables. A peer that misses
// the word finds out for itself. If ctx ends first the node still closes.
func (n *Node) Leave(ctx context.Context) error {
	defer n.Close()
	n.mu.Lock()
	if n.state == stateClosed {
		n.mu.Unlock()
		return nil
	}
	n.state = stateOut
	n.mu.Unlock()
	// A greeting of a step under way must not arrive after the farewell.
	if err := n.takeTurn(ctx); err != nil {
		return err
	}
	defer n.endTurn()

	n.mu.Lock()
	peers := n.table.peers()
	n.mu.Unlock()
	n.tell(ctx, addrsOf(peers), request{op: opLeave, from: n.self})
	return ctx.Err()
}

func (n *Node) takeTurn(ctx context.Context) error {
	select {
	case n.turn <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (n *Node) endTurn() { <-n.turn }

func (n *Node) join(ctx context.Context) error {
	if n.currentState() != stateJoining {
		return n.finishJoin()
	}
	guides, err := n.takePlace(ctx)
	if err == nil && len(guides) == 1 && len(n.Neighbors(n.self.ID, 2)) == 2 {
		// The seed may have been joining too, and have found its ring since.
		guides, err = n.takePlace(ctx)
	}
	if err != nil && n.foundByNeighbor() {
		guides, err = n.takePlace(ctx)
	}
	if err != nil && len(n.contacts()) > 0 {
		return fmt.Errorf("dht: joining: %w", err)
	}
	if err := n.finishJoin(); err != nil {
		return err
	}
	n.copyTables(ctx, guides)
	return nil
}

// retryJoin is a step's join, whose error has no caller to go to.
func (n *Node) retryJoin(ctx context.Context) {
	err := n.join(ctx)
	if errors.Is(err, coopcache.ErrConfig) && !n.warned {
		n.warned = true
		n.logger.Warn("dht: cannot join", "node", n.self.Addr, "error", err)
	} else if err != nil {
		n.logger.Debug("dht: not joined yet", "node", n.self.Addr, "error", err)
	}
}

// foundByNeighbor reports whether a node with no seeds has been greeted. A
// founder that restarts may be, just after it has looked for contacts.
func (n *Node) foundByNeighbor() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.seeds) == 0 && len(n.table.leaves.peers) > 0
}

// contacts returns the addresses to join through. Those of leaves let a node
// that has restarted return through its old neighbors, whatever became of its seeds.
func (n *Node) contacts() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	addrs := distinct(slices.Concat(n.seeds, addrsOf(n.table.leaves.peers)))
	n.random.Shuffle(len(addrs), func(i, j int) { addrs[i], addrs[j] = addrs[j], addrs[i] })
	return addrs
}

// takePlace builds the leaf set, and returns the nodes on the route to it.
func (n *Node) takePlace(ctx context.Context) ([]Peer, error) {
	w := n.newWalk(n.self.ID, maxLeafSize)
	w.find.flags = flagJoining
	w.find.avoid = []Peer{n.self} // the ring may remember this node from before a restart
	route, err := w.run(ctx, func() (reply, error) { return w.enter(ctx, n.contacts()) })
	if err != nil {
		return nil, err
	}
	if route.Home.ID == n.self.ID {
		return nil, invalid("the node at %q has the same Name, and so the ID %v; want a name of its own for each node", route.Home.Addr, n.self.ID)
	}
	n.nominateRoute(route)
	if !n.settle(ctx, nil, joinRounds) {
		return nil, giveUp(ctx, "the leaf set has not confirmed the node", nil)
	}
	guides := []Peer{w.first}
	for _, h := range w.path {
		guides = append(guides, h.Peer)
	}
	return guides, nil
}

func (n *Node) nominateRoute(route Route) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.nominate(route.Home)
	for _, p := range route.Replicas {
		n.nominate(p)
	}
}

func (n *Node) finishJoin() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch n.state {
	case stateClosed:
		return coopcache.ErrClosed
	case stateOut:
		return fmt.Errorf("%w: the node left while it was joining", ErrUnavailable)
	case stateJoining:
		n.state, n.chores.steps = stateJoined, 0
	}
	return nil
}

// copyTables reads the tables of some peers, and greets each node in them that
// would improve this one's. That shows it to be alive, and lets it learn of
// this node in turn.
func (n *Node) copyTables(ctx context.Context, sources []Peer) {
	replies := make([]reply, len(sources))
	head := (&request{op: opProbe, flags: flagTable}).encode()
	n.each(ctx, len(sources), func(ctx context.Context, i int) {
		replies[i], _ = n.callPeer(ctx, sources[i], head, n.timeout)
	})

	n.mu.Lock()
	draft := n.table
	draft.rows = slices.Clone(draft.rows)
	for _, rep := range replies {
		for _, p := range rep.peers {
			if draft.improves(p) && n.absent.find(p.Addr) == nil {
				draft.place(p)
			}
		}
	}
	var news []Peer
	for p := range draft.cells(0) {
		if held, _ := n.table.cell(p.ID); held != *p {
			news = append(news, *p)
		}
	}
	n.mu.Unlock()
	n.greet(ctx, news, 0, nil)
}
