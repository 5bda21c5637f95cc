package dht

import (
	"slices"
	"strings"
)

const maxGreetLater = 64

// chores is what a node has noticed and left for its next step.
type chores struct {
	candidates leafSet // peers that others spoke of, and that may belong in the leaf set
	greet      []Peer  // peers to check on
	lost       []Peer  // former leaves, of which the others have not been told
	hole       int     // one more than the deepest row that lost a peer; 0 if none did
	nextCell   int     // to probe
	losses     int     // peers lost since the whole table was checked
	returned   string  // an absent address that has answered
	steps      int     // since the node joined
}

// The methods from here to the witness's need n.mu.

// forget empties the tables.
func (n *Node) forget() {
	n.table = newTable(n.self, n.table.leaves.size, n.table.distance)
	n.chores = chores{candidates: n.table.leaves}
	n.absent.list = nil
}

func (n *Node) greetLater(p Peer) {
	switch {
	case slices.Contains(n.chores.greet, p):
	case len(n.chores.greet) == maxGreetLater:
		n.absent.dropped++
	default:
		n.chores.greet = append(n.chores.greet, p.detached())
	}
}

// nominate notes p as a possible leaf. It becomes one by answering a greeting,
// so dead nodes do not pass from one leaf set to the next.
func (n *Node) nominate(p Peer) {
	if !n.table.leaves.wants(p) || n.table.isSelf(p) || !n.chores.candidates.wants(p) {
		return
	}
	if absent, _ := n.absent.mentioned(p.Addr); !absent {
		n.chores.candidates.add(p.detached())
	}
}

// admit offers the tables a peer that this node has heard from itself, and
// reports whether it is a new leaf.
func (n *Node) admit(p Peer) bool {
	renamed := func(q Peer) bool { return q.Addr == p.Addr && q.ID != p.ID }
	if slices.ContainsFunc(n.table.leaves.peers, renamed) {
		n.remove(renamed) // its old place is a loss like any other
	}
	return n.table.add(p)
}

func (n *Node) lose(addr string, f fault) {
	n.absent.add(addr, f)
	n.remove(func(p Peer) bool { return p.Addr == addr })
}

func (n *Node) remove(match func(Peer) bool) {
	leaves, cells := n.table.remove(match)
	n.chores.candidates.remove(match)
	n.chores.lost = append(n.chores.lost, leaves[:min(len(leaves), maxAvoid-len(n.chores.lost))]...)
	if len(leaves)+len(cells) > 0 {
		n.chores.losses++
	}
	for _, p := range cells {
		n.chores.hole = max(n.chores.hole, sharedDigits(n.self.ID, p.ID)+1)
	}
}

// A node is the witness of its own calls.

func (n *Node) answered(addr string, from Peer, _ status) {
	n.mu.Lock()
	defer n.mu.Unlock()
	returned := n.absent.remove(addr)
	if from == n.self { // a seed that is this node under another name
		n.seeds = slices.DeleteFunc(n.seeds, func(seed string) bool { return seed == addr })
		return
	}
	if returned {
		// If a partition has healed, the others are back too.
		n.absent.hurry()
		n.chores.returned = strings.Clone(addr)
	}
	n.nominate(from)
	if _, taken := n.table.cell(from.ID); !taken && from.Addr == addr && !n.table.isSelf(from) {
		n.table.place(from.detached())
	}
}

func (n *Node) failed(addr string, f fault) {
	if addr == n.self.Addr || addr == "" || len(addr) > maxAddrSize {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if f == faultUnclear {
		n.absent.add(addr, f) // the next step probes it; until then it keeps its place
		return
	}
	n.lose(addr, f)
}

func (n *Node) replaced(old Peer) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.remove(func(p Peer) bool { return p == old })
}

func (n *Node) shuns(addr string) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	_, costly := n.absent.mentioned(addr)
	return costly
}
