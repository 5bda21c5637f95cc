package dht

import (
	"context"
	"slices"
)

const (
	stepRounds = 8 // of greetings in one step; what is left waits for the next

	// Once in so many steps a node checks its place through a seed, and once it
	// reads a peer's table.
	auditPeriod = 32

	// After so many losses a node checks its whole table, or a lookup could meet
	// more frozen nodes than it has time for.
	sweepAfter = 4
)

// Step does one round of upkeep. A node that is still joining tries again. One
// that has joined checks on its successor, one more leaf and one cell, repairs
// what has failed, and probes the absent peers that are due. Step returns at
// once if another Step, a Join or a Leave is under way.
//
// The node calls it every Config.Interval, unless Config.Manual is set.
func (n *Node) Step(ctx context.Context) {
	select {
	case n.turn <- struct{}{}:
		defer n.endTurn()
	default:
		return
	}
	switch n.currentState() {
	case stateJoining:
		n.tell(ctx, n.pickProbes(), request{op: opProbe})
		n.retryJoin(ctx)
	case stateJoined:
		n.tell(ctx, n.pickProbes(), request{op: opProbe})
		n.maintain(ctx)
	}
}

func (n *Node) maintain(ctx context.Context) {
	if via := n.pickAuditor(); via != "" {
		n.audit(ctx, via)
	}
	n.settle(ctx, n.pickGreetings(), stepRounds)
	n.sweep(ctx)
	if source, ok := n.pickTable(); ok {
		n.copyTables(ctx, []Peer{source})
	}
}

// pickProbes counts a step, and returns the absent addresses that are due and
// that of one cell, in turn.
func (n *Node) pickProbes() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.chores.steps++
	addrs := n.absent.due(n.random)
	for range radix * len(n.table.rows) {
		i := n.chores.nextCell % (radix * len(n.table.rows))
		n.chores.nextCell = i + 1
		if p := n.table.rows[i/radix][i%radix]; p.Addr != "" && !n.table.leaves.has(p) {
			return append(addrs, p.Addr)
		}
	}
	return addrs
}

// phase is the node's step in the audit period. It starts from the ID, so that
// nodes that joined together do not call on their seed together.
func (n *Node) phase() int { return (n.chores.steps + int(n.self.ID[15])) % auditPeriod }

// pickAuditor returns an address that may be in another ring: a peer that was
// absent, each seed just after joining, and from then on a seed now and again.
func (n *Node) pickAuditor() (addr string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch c := &n.chores; {
	case c.steps == 0: // a Join has emptied the tables since this step began
	case c.steps <= len(n.seeds):
		return n.seeds[c.steps-1]
	case c.returned != "":
		addr, c.returned = c.returned, ""
	case n.phase() == 0 && len(n.seeds) > 0:
		addr = n.seeds[c.steps/auditPeriod%len(n.seeds)]
	}
	return addr
}

// audit looks this node up from elsewhere. If the lookup ends at another node
// there are two rings, and greeting that node starts to merge them.
func (n *Node) audit(ctx context.Context, via string) {
	if n.shuns(via) {
		return
	}
	w := n.newWalk(n.self.ID, maxLeafSize)
	w.local = n
	w.find.flags = flagJoining // so that a seed that waits for a ring is found too
	if route, err := w.run(ctx, func() (reply, error) { return w.enter(ctx, []string{via}) }); err == nil {
		n.nominateRoute(route)
	}
}

// pickGreetings returns the peers in doubt, the successor, and the other leaves in turn.
func (n *Node) pickGreetings() []Peer {
	n.mu.Lock()
	defer n.mu.Unlock()
	peers := n.chores.greet
	n.chores.greet = nil
	if leaves := n.table.leaves.peers; len(leaves) > 0 {
		peers = append(peers, leaves[0], leaves[len(leaves)-1-n.chores.steps%max(len(leaves)-1, 1)])
	}
	return peers
}

func (n *Node) sweep(ctx context.Context) {
	n.mu.Lock()
	if n.chores.losses < sweepAfter {
		n.mu.Unlock()
		return
	}
	peers := slices.DeleteFunc(n.table.peers(), n.table.leaves.has)
	n.mu.Unlock()
	n.greet(ctx, peers, 0, nil)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.chores.losses = 0
}

// pickTable returns a peer whose table is worth reading. One from the row of a
// hole, or below, has a cell for the same prefix.
func (n *Node) pickTable() (Peer, bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	hole := n.chores.hole
	if hole == 0 && n.phase() != auditPeriod/2 {
		return Peer{}, false
	}
	n.chores.hole = 0
	cells := slices.Collect(n.table.cells(max(hole-1, 0)))
	if len(cells) == 0 {
		return Peer{}, false
	}
	return *cells[n.random.IntN(len(cells))], true
}

// settle greets peers, then the better leaves that their replies name, and so
// on until there are none. It reports whether there are leaves, and all have
// confirmed this node.
func (n *Node) settle(ctx context.Context, peers []Peer, rounds int) bool {
	confirmed := make(map[Peer]bool) // has a key for each peer that was greeted
	for ; rounds > 0 && ctx.Err() == nil; rounds-- {
		batch, lost := n.nextRound(peers, confirmed)
		if len(batch) == 0 {
			return len(confirmed) > 0 && len(n.Neighbors(n.self.ID, 1)) > 0
		}
		for i, ok := range n.greet(ctx, batch, flagLeaves, lost) {
			confirmed[batch[i]] = ok
		}
		peers = nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	leaves := n.table.leaves.peers
	return ctx.Err() == nil && len(leaves) > 0 && !slices.ContainsFunc(leaves, func(p Peer) bool { return !confirmed[p] })
}

// nextRound adds to batch the peers to greet next, and returns the lost leaves to tell them of.
func (n *Node) nextRound(batch []Peer, confirmed map[Peer]bool) (_, lost []Peer) {
	n.mu.Lock()
	defer n.mu.Unlock()
	lost, n.chores.lost = n.chores.lost, nil
	if len(lost) > 0 {
		// Nodes seldom fail alone, so check every leaf. Should a whole side be
		// gone, only the prefix table reaches across the gap.
		batch = append(batch, n.table.leaves.peers...)
		for p := range n.table.cells(0) {
			n.nominate(*p)
		}
	} else if n.state == stateJoining {
		for _, p := range n.table.leaves.peers {
			if !confirmed[p] {
				batch = append(batch, p)
			}
		}
	}
	return distinct(append(batch, n.takeCandidates(confirmed)...)), lost
}

// takeCandidates returns the candidates that would be leaves if all answered.
// The runners-up stay, in case some do not. It needs n.mu.
func (n *Node) takeCandidates(greeted map[Peer]bool) (best []Peer) {
	candidates := &n.chores.candidates
	candidates.remove(func(p Peer) bool {
		_, done := greeted[p]
		return done || !n.table.leaves.wants(p)
	})
	if len(candidates.peers) == 0 {
		candidates.peers = nil
		return nil
	}
	draft := n.table.leaves
	draft.peers = slices.Clone(draft.peers)
	for _, p := range candidates.peers {
		draft.add(p)
	}
	for _, p := range candidates.peers {
		if draft.has(p) {
			best = append(best, p)
		}
	}
	candidates.remove(draft.has)
	return best
}

// greet introduces this node to peers, takes in those that answer, and reports which did.
func (n *Node) greet(ctx context.Context, peers []Peer, f flags, lost []Peer) []bool {
	n.mu.Lock()
	state := n.state
	if state == stateJoining {
		f |= flagJoining
	} else if len(n.table.leaves.peers) > 1 {
		f |= flagEstablished
	}
	n.mu.Unlock()
	ok := make([]bool, len(peers))
	if state == stateOut || state == stateClosed {
		return ok
	}
	head := (&request{op: opGreet, flags: f, from: n.self, avoid: lost}).encode()
	n.each(ctx, len(peers), func(ctx context.Context, i int) {
		rep, err := n.callPeer(ctx, peers[i], head, n.timeout)
		if err != nil {
			return
		}
		ok[i] = true
		n.mu.Lock()
		defer n.mu.Unlock()
		n.admit(peers[i])
		for _, p := range rep.peers {
			n.nominate(p)
		}
	})
	return ok
}
