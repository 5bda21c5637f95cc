package peers

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/quorum"
	"github.com/coopcache/coopcache/cluster/internal/run"
)

const maxProbes = 8 // in one round

// A Monitor finds out when members come and go, and what is wrong with them or with
// this node: by probes, greetings and goodbyes.
type Monitor struct {
	run    *run.Run
	dir    *Directory
	caller *Caller
	array  uint64 // the hash of the array's name, or 0
	rule   quorum.Rule
	rounds atomic.Uint64

	twin, unreachable alarm
	suspects          suspects
	conflicts         conflicts
}

// NewMonitor returns a monitor of the members in dir, which sees every call of caller.
func NewMonitor(dir *Directory, caller *Caller, array string, rule quorum.Rule) *Monitor {
	m := &Monitor{run: dir.run, dir: dir, caller: caller, rule: rule, suspects: suspects{addrs: map[string]bool{}}}
	if array != "" {
		m.array = xxh3.HashString(array) | 1
	}
	caller.monitor = m
	return m
}

// Heard returns the member that sent a greeting, or nil. A new run of a member is
// taken to be well at once. Otherwise it has to answer a call, since its messages
// may get through when this node's do not.
func (m *Monitor) Heard(g protocol.Greeting) *Peer {
	p := m.dir.View().ByID[g.ID]
	if p == nil || p == m.dir.Self {
		return nil
	}
	if p.life.Swap(g.Life) != g.Life {
		p.metAt.Store(m.run.Now())
		p.callback.Store(int32(untried))
		if t, ok := m.caller.Transport.(interface{ Redial(addr string) }); ok {
			t.Redial(p.Addr)
		}
		m.dir.MarkWell(p)
		m.run.Serving.SetRoundFailed(false)
	}
	return p
}

// needsProbe reports whether p is sick or gone, failed its last call, is owed copies, or may have been
// upgraded or set right.
func (m *Monitor) needsProbe(p *Peer) bool {
	switch {
	case p == m.dir.Self:
		return false
	case p.ID == "" || p.Down():
		return m.needsCallback(p)
	}
	return !p.Usable() || p.callback.Load() == int32(failing) || p.owed.Load() ||
		!p.Met() && !m.run.Client || p.Revision() < protocol.ThisRevision || m.differences(p) != nil
}

// Probe calls the nodes that need it. It takes them in turn.
func (m *Monitor) Probe(ctx context.Context) {
	all := slices.Concat(m.dir.View().Peers, m.dir.liveStrangers())
	var due []*Peer
	from := int(m.rounds.Add(1) * maxProbes % uint64(len(all)))
	for i := 0; i < len(all) && len(due) < maxProbes; i++ {
		if p := all[(from+i)%len(all)]; m.needsProbe(p) {
			due = append(due, p)
		}
	}
	m.caller.Each(ctx, len(due), func(ctx context.Context, i int) {
		p := due[i]
		req := protocol.Probe{Greeting: m.caller.Greeting(), Owed: p.owed.Swap(false)}
		if reply, _ := Call(ctx, m.caller, p, req, m.run.RoundTimeout()); reply.Status == protocol.OK {
			m.dir.MarkWell(p)
		} else if req.Owed {
			p.Owe()
		}
	})
}

// Reaches reports whether p is a member that is up, and answers a call now.
func (m *Monitor) Reaches(ctx context.Context, p *Peer) bool {
	return p != nil && !p.Down() && m.Answers(ctx, p)
}

// Answers reports whether p answers a call now.
func (m *Monitor) Answers(ctx context.Context, p *Peer) bool {
	reply, _ := Call(ctx, m.caller, p, protocol.Probe{Greeting: m.caller.Greeting()}, m.run.Timeout)
	if reply.Status == protocol.OK {
		m.dir.MarkWell(p)
	}
	return reply.Status == protocol.OK
}

// AskAround learns of the goodbyes that were said before this node started.
// Otherwise members that have been stopped could leave it without a quorum. It also
// learns the releases of the members that it has not met.
func (m *Monitor) AskAround(ctx context.Context) {
	v := m.dir.View()
	unmet := func(p *Peer) bool {
		return p != nil && p != m.dir.Self && !p.Usable() && p.Health() != Left && p.life.Load() == 0
	}
	unknown := func(p *Peer) bool { return p.Revision() == protocol.RevisionUnknown }
	if !slices.ContainsFunc(v.Peers, unmet) && !slices.ContainsFunc(v.Peers, unknown) {
		return
	}
	usable := slices.DeleteFunc(slices.Clone(v.Peers), func(p *Peer) bool { return p == m.dir.Self || !p.Usable() })
	if len(usable) == 0 {
		return
	}
	req := protocol.Probe{Greeting: m.caller.Greeting(), AskAround: true}
	reply, _ := Call(ctx, m.caller, usable[m.rounds.Load()%uint64(len(usable))], req, m.run.RoundTimeout()) // the next round asks another
	for _, id := range reply.Left {
		if p := v.ByID[id]; unmet(p) {
			p.becomeLeft()
			m.run.Serving.SetRoundFailed(false)
		}
	}
	for _, id := range reply.Upgraded {
		if p := v.ByID[id]; p != nil {
			p.revision.CompareAndSwap(uint64(protocol.RevisionUnknown), uint64(protocol.RevisionExtras))
		}
	}
}

// ServeProbe answers a probe.
func (m *Monitor) ServeProbe(req protocol.Probe) protocol.Probed {
	reply := protocol.Probed{Status: protocol.OK}
	if req.AskAround {
		var left, upgraded protocol.Page
		for _, p := range m.dir.View().Peers {
			if p.Health() == Left && left.Add(p.ID) {
				reply.Left = append(reply.Left, p.ID)
			}
			if p.Revision() > protocol.RevisionFirst && upgraded.Add(p.ID) {
				reply.Upgraded = append(reply.Upgraded, p.ID)
			}
		}
	}
	if p := m.Heard(req.Greeting); p != nil && req.Owed {
		m.dir.Restorer.RestoreFrom(p)
	}
	if m.run.Serving.Phase() != run.Running || m.Twin() != nil {
		reply.Status = protocol.Unavailable
	}
	return reply
}

// SayGoodbye tells the nodes that might wait for this one. One that misses it finds out by itself.
func (m *Monitor) SayGoodbye(ctx context.Context) {
	v := m.dir.View()
	told := v.Peers
	if m.run.Client {
		told = v.Witnesses(m.dir.Roster())
	}
	m.caller.Each(ctx, len(told), func(ctx context.Context, i int) {
		if p := told[i]; p != m.dir.Self && p.Usable() {
			_, _ = Call(ctx, m.caller, p, protocol.Goodbye{Greeting: m.caller.Greeting()}, m.run.RoundTimeout())
		}
	})
}

// ServeGoodbye takes a goodbye.
func (m *Monitor) ServeGoodbye(req protocol.Goodbye) {
	p := m.dir.View().ByID[req.ID]
	if p == nil || p == m.dir.Self {
		return
	}
	if life := p.answeredLife.Load(); req.Addr != p.Addr && life != 0 && life != req.Life {
		return // it shared the ID of the member that is listed
	}
	p.life.Store(req.Life)
	p.becomeLeft()
}
