package peers

import (
	"errors"
	"fmt"
	"math"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/run"
)

// This file fills in and reads the extras of frames, by which nodes tell each other
// what they are. The first release tells nothing, and is told nothing.

var errOtherArray = errors.New("this node belongs to an array of another name")

func (m *Monitor) about() *protocol.About {
	return &protocol.About{
		Revision: protocol.ThisRevision, Life: m.run.Life, Size: uint64(m.dir.Size()), Settings: m.settings(),
		Member: !m.run.Client && m.run.Serving.Phase() == run.Running,
	}
}

func (m *Monitor) roster() *protocol.Roster {
	if r := &m.dir.roster.Load().Roster; r.Epoch > 0 {
		return r
	}
	return nil
}

// send completes a request to p. Whoever has a dead member's address may be of another
// array, with the same IDs, and must not take this node for the twin of one of its own.
func (m *Monitor) send(p *Peer, req *protocol.Frame) {
	if req.Array = m.array; req.Kind.Greets() {
		req.About, req.Roster, req.To = m.about(), m.roster(), p.Rank
		req.About.Member = req.About.Member && !p.Down()
	} else if req.Kind == protocol.OpInvalidate {
		req.Stamp = m.dir.Stamp()
	}
}

// Misdirected reports whether a request is meant for a member of another ID.
func (m *Monitor) Misdirected(req *protocol.Frame) bool {
	return req.To != 0 && req.To != m.dir.Self.Rank
}

// Receive reads the extras of a request, and fails if it must not be answered.
func (m *Monitor) Receive(req *protocol.Frame) error {
	if req.Array != m.array && (req.Array != 0 || req.About != nil) {
		return errOtherArray
	}
	if !req.Kind.Greets() {
		return nil
	}
	if req.ID == m.run.ID && req.Kind != protocol.OpGoodbye && req.Life != m.run.Life && (req.About == nil || req.About.Member) {
		m.foundTwin(req.Addr)
	}
	m.learn(m.dir.View().ByID[req.ID], &req.Extras)
	return nil
}

// Answer completes the reply to a request.
func (m *Monitor) Answer(req, reply *protocol.Frame) {
	if req.Kind == protocol.OpInvalidate && req.Stamp < m.dir.Stamp() {
		reply.Roster = m.roster()
	}
	if req.About == nil || !req.Kind.Greets() {
		return
	}
	reply.About, reply.Roster = m.about(), m.roster()
	p := m.dir.View().ByID[req.ID]
	if reply.About.ListsYou = p != nil; p != nil && req.About.Member {
		reply.About.Elsewhere = p.otherAddr(req.Addr, m.run.Now(), m.run.VouchTime)
	}
	if req.Kind == protocol.OpSync {
		reply.About.CannotCall = m.cannotCall(p, req.AsSync())
	}
}

// answered reads the extras of p's reply, and fails if it cannot be p's.
func (m *Monitor) answered(p *Peer, op protocol.Kind, reply *protocol.Frame) error {
	if !op.Greets() {
		if reply.Roster != nil {
			m.dir.Adopt(*reply.Roster)
		}
		return nil
	}
	a := reply.About
	if a == nil && reply.ID == m.run.ID || a != nil && reply.ID == m.run.ID && a.Life != m.run.Life && a.Member {
		m.foundTwin(p.Addr)
	}
	if a != nil && p.ID != "" && !m.run.Client {
		// Where IDs are addresses, a member of another array can follow a dead one under its ID.
		if known := p.answeredLife.Load(); known != 0 && known != a.Life && !a.ListsYou {
			return fmt.Errorf("a new process at %s does not list this node; it may belong to another array", p.Addr)
		}
	}
	if p.ID == "" { // it may be anyone
		return nil
	}
	if m.learn(p, &reply.Extras); a != nil {
		p.answeredLife.Store(a.Life)
		m.suspectTwin(a.Elsewhere)
		if a.CannotCall {
			m.toldUnreachable(p)
		}
	}
	p.met.Store(true)
	return nil
}

// learn takes what a node has told of itself. If it is a member, that is p.
func (m *Monitor) learn(p *Peer, x *protocol.Extras) {
	if p == nil || p == m.dir.Self {
		return
	}
	if x.About == nil {
		p.revision.Store(uint64(protocol.RevisionFirst))
		p.settings.Store(nil)
		return
	}
	p.revision.Store(uint64(x.About.Revision))
	p.settings.Store(&x.About.Settings)
	m.dir.size.CompareAndSwap(0, int32(min(x.About.Size, math.MaxInt32)))
	if x.Roster != nil {
		m.dir.Adopt(*x.Roster)
	}
}
