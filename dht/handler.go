package dht

import (
	"context"
	"fmt"

	"github.com/coopcache/coopcache/transport"
)

// handle answers a peer. It never makes a call, so it cannot be held up by a third node.
func (n *Node) handle(_ context.Context, msg transport.Message) (transport.Message, error) {
	q, err := decodeRequest(msg.Head)
	if err != nil {
		n.malformed.Add(1)
		return transport.Message{}, fmt.Errorf("dht: %w", err)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	rep := reply{status: n.status(), from: n.self}
	if rep.status == statusOut {
		return transport.Message{Head: rep.encode()}, nil
	}
	// One peer's word removes nobody: the fault may be on its side.
	for _, p := range q.avoid {
		if n.table.has(p) {
			n.greetLater(p)
		}
	}
	switch {
	case q.op == opFind:
		n.served++
		rep = n.route(&q)
	case q.flags&flagTable != 0:
		rep.peers = n.table.peers()
	case q.flags&flagLeaves != 0:
		rep.peers = n.table.leaves.peers
	}
	// The reply comes first, so that it names the leaf that a greeter displaces.
	head := rep.encode()
	switch q.op {
	case opGreet:
		n.greeted(q.from, q.flags)
	case opLeave:
		if n.table.has(q.from) {
			n.lose(q.from.Addr, faultRefused)
		}
	}
	return transport.Message{Head: head}, nil
}

// status needs n.mu.
func (n *Node) status() status {
	switch n.state {
	case stateJoined:
		return statusOK
	case stateJoining:
		return statusJoining
	}
	return statusOut
}

// answer is this node's own hop in one of its lookups.
func (n *Node) answer(find *request) reply {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.route(find)
}

// route answers a find, and needs n.mu. A joining node guides other joiners as
// best it can, or nodes that name only each other would wait for ever.
func (n *Node) route(find *request) reply {
	rep := reply{status: n.status(), from: n.self}
	if rep.status == statusOut || rep.status == statusJoining && find.flags&flagJoining == 0 {
		return rep
	}
	switch next := n.table.nextHop(find.key, find.flags&flagCloserOnly != 0, find.avoid); {
	case next != n.self:
		rep.status, rep.peers = statusRefer, []Peer{next}
	case len(n.table.leaves.peers) == 0:
		rep.status = statusAlone
	default:
		rep.status, rep.peers = statusOK, n.table.leaves.nearest(find.key, find.replicas, find.avoid)
	}
	return rep
}

// greeted takes a peer in, and needs n.mu.
func (n *Node) greeted(p Peer, f flags) {
	if n.table.isSelf(p) {
		return
	}
	joining := f&flagJoining != 0
	if joining {
		n.absent.remove(p.Addr)
	} else if absent, _ := n.absent.mentioned(p.Addr); absent {
		return // that it can call does not show that it can be called
	}
	if f&flagEstablished != 0 && len(n.table.leaves.peers) == 0 {
		n.state = stateJoining // it founded a ring, but there is one already
	}
	if n.admit(p) && !joining {
		n.greetLater(p) // it may come from another ring, so its leaves are news
	}
}
