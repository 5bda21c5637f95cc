package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/transport"
)

const (
	maxProbes     = 8   // in one round
	strainedCalls = 256 // reads under way to one peer, past which it counts as overloaded
)

// A moment is a time by [Node.now] that is read and written atomically.
type moment struct{ v atomic.Int64 }

func (m *moment) load() time.Duration   { return time.Duration(m.v.Load()) }
func (m *moment) store(t time.Duration) { m.v.Store(int64(t)) }

// A peer is another node, or this one, and what is known of its health.
type peer struct {
	id, addr string // id is "" for a node outside the list, whose health is not kept
	rank     uint64

	down atomic.Bool // the Membership says so
	sick atomic.Bool // a call failed, and none has succeeded since
	late atomic.Bool // the last call ran out of less time than a Timeout
	left atomic.Bool // it said goodbye
	owed atomic.Bool // this node holds copies that it missed
	owes atomic.Bool // this node has yet to restore from it

	misnamed atomic.Bool // its address has answered under another ID, and that was logged

	life  atomic.Uint64
	metAt moment // when that run was first heard from

	reads     atomic.Int32
	slowUntil moment
}

func newPeer(id, addr string) *peer { return &peer{id: id, addr: addr, rank: xxh3.HashString(id)} }

func (p *peer) usable() bool { return !p.down.Load() && !p.sick.Load() && !p.left.Load() }

// peerAt returns a peer for an address that came in a message.
func (n *Node) peerAt(addr string) *peer {
	if addr == n.self.addr {
		return n.self
	}
	return &peer{addr: addr}
}

// call sends req to p and fills in reply. A call to this node sends nothing.
func (n *Node) call(ctx context.Context, p *peer, req, reply *message, timeout time.Duration) (err error) {
	if p == n.self {
		return n.serve(ctx, req, reply)
	}
	n.stats.callsFor(req).Add(1)
	out := *req
	if n.cfg.Hooks.Start != nil {
		var end func(error)
		ctx, end = n.cfg.Hooks.Start(ctx, Span{Kind: SpanCall, Op: opNames[req.kind], Key: req.key, Peer: p.addr})
		defer func() { end(err) }()
	}
	if n.cfg.Hooks.Inject != nil {
		out.trace = n.cfg.Hooks.Inject(ctx)
	}
	// A large value is given time to travel at 16 MiB in each Timeout.
	timeout += n.cfg.Timeout / 16 * time.Duration(len(req.obj.Value)>>20)
	began := n.now()
	in, err := n.cfg.Transport.Call(ctx, p.addr, transport.Request{Service: n.cfg.Service, Timeout: timeout, Message: out.encode()})
	if err == nil {
		err = reply.decode(in)
	}
	// Such a reply must not pass for a witness's word, or for the confirmation of a write.
	if err == nil && (reply.kind < statusOK || reply.kind == statusUnknown || reply.kind > statusCluster) {
		err = fmt.Errorf("the node at %s answered operation %d with status %d; it may be of another release", p.addr, req.kind, reply.kind)
	}
	// The address of a member that is down may pass to another, which must not count twice.
	if err == nil && reply.id != "" && p.id != "" && reply.id != p.id {
		err = fmt.Errorf("the node at %s is %q, not %q", p.addr, reply.id, p.id)
		if !p.down.Load() && !p.misnamed.Swap(true) {
			n.logger.Error("array member has another ID than the list gives it; every node's list must spell it alike", "member", p.id, "its_id", reply.id)
		}
	}
	if err == nil && p.late.Load() {
		p.late.Store(false)
	}
	if err != nil && ctx.Err() == nil {
		n.stats.callErrors.Add(1)
		switch now := n.now(); {
		case errors.Is(err, transport.ErrOverloaded):
			p.slowUntil.store(now + n.cfg.VouchTime)
		case now-began > 2*timeout: // this process was stopped, so the peer is not to blame
		case errors.Is(err, transport.ErrTimeout) && timeout < n.cfg.Timeout && !p.late.Swap(true):
			// A round gives up sooner than a read. One pause, there or here, must not move the peer's keys.
			p.slowUntil.store(now + n.cfg.VouchTime)
		case p.id != "" && !p.sick.Swap(true) && !p.left.Load() && !p.down.Load():
			n.logger.Warn("array member is not answering", "member", p.id, "error", err)
		}
	}
	return err
}

// markWell notes that p has answered.
func (n *Node) markWell(p *peer) {
	if wasSick, hadLeft := p.sick.Swap(false), p.left.Swap(false); wasSick || hadLeft {
		n.logger.Info("array member is answering", "member", p.id)
		n.recovered(p)
	}
}

// recovered notes that others have stood in for p.
func (n *Node) recovered(p *peer) {
	n.standInsUntil.store(n.now() + n.cfg.HandoverTime)
	if p.owes.Swap(false) {
		n.restoreFrom(p)
	}
}

// greeting returns a request that says who sends it.
func (n *Node) greeting(op kind) *message {
	return &message{kind: op, id: n.self.id, addr: n.self.addr, life: n.life}
}

// heard returns the member that sent a greeting, or nil. A new run of a member is
// taken to be well at once. Otherwise it has to answer a call, since its messages
// may get through when this node's do not.
func (n *Node) heard(req *message) *peer {
	p := n.view.Load().byID[req.id]
	if p == nil || p == n.self {
		return nil
	}
	if p.life.Swap(req.life) != req.life {
		p.metAt.store(n.now())
		n.markWell(p)
		n.cutOff.Store(false)
	}
	return p
}

// probe calls the members that are sick or gone, and those that are owed copies.
// It takes them in turn.
func (n *Node) probe(ctx context.Context) {
	peers := n.view.Load().peers
	var due []*peer
	from := int(n.probeRounds.Add(1) * maxProbes % uint64(len(peers)))
	for i := 0; i < len(peers) && len(due) < maxProbes; i++ {
		if p := peers[(from+i)%len(peers)]; p != n.self && !p.down.Load() && (!p.usable() || p.owed.Load()) {
			due = append(due, p)
		}
	}
	n.each(ctx, len(due), func(ctx context.Context, i int) {
		p, req := due[i], n.greeting(opProbe)
		req.flag = p.owed.Swap(false)
		var reply message
		if n.call(ctx, p, req, &reply, n.cfg.syncTimeout()) == nil && reply.kind == statusOK {
			n.markWell(p)
		} else if req.flag {
			p.owed.Store(true)
		}
	})
}

// askWhoLeft learns of the goodbyes that were said before this node started.
// Otherwise members that have been stopped could leave it without a quorum.
func (n *Node) askWhoLeft(ctx context.Context) {
	v := n.view.Load()
	unmet := func(p *peer) bool {
		return p != nil && p != n.self && !p.usable() && !p.left.Load() && p.life.Load() == 0
	}
	if !slices.ContainsFunc(v.peers, unmet) {
		return
	}
	usable := slices.DeleteFunc(slices.Clone(v.peers), func(p *peer) bool { return p == n.self || !p.usable() })
	req := n.greeting(opProbe)
	req.more = true
	var reply message
	if len(usable) == 0 || n.call(ctx, usable[n.probeRounds.Load()%uint64(len(usable))], req, &reply, n.cfg.syncTimeout()) != nil {
		return
	}
	for _, w := range reply.writes {
		if p := v.byID[w.key]; unmet(p) {
			p.left.Store(true)
			n.cutOff.Store(false)
		}
	}
}

func (n *Node) serveProbe(req, reply *message) {
	if req.more {
		var full page
		for _, p := range n.view.Load().peers {
			if p.left.Load() && full.add(p.id) {
				reply.writes = append(reply.writes, write{key: p.id})
			}
		}
	}
	if p := n.heard(req); p != nil && req.flag {
		n.restoreFrom(p)
	}
	if n.phase() != running {
		reply.kind = statusUnavailable
	}
}

func (n *Node) serveGoodbye(req *message) {
	if p := n.view.Load().byID[req.id]; p != nil && p != n.self {
		p.life.Store(req.life)
		p.left.Store(true)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.readers, req.addr)
}

// each is Transport.Each for functions that all run to their end.
func (n *Node) each(ctx context.Context, count int, f func(ctx context.Context, i int)) {
	switch count {
	case 0:
	case 1:
		f(ctx, 0)
	default:
		n.cfg.Transport.Each(ctx, count, func(ctx context.Context, i int) bool { f(ctx, i); return false })
	}
}
