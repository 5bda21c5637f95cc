package peers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

// This file finds the two mistakes for which a node stops serving its copies: another
// process has its ID, or the others cannot call it.

// These are the errors of package cluster.
var (
	ErrDuplicateID = errors.New("cluster: another running member has this ID")
	ErrUnreachable = errors.New("cluster: other members cannot call this node")
)

// An alarm holds an error until it has not been raised for a time.
type alarm struct{ last atomic.Pointer[raised] }

type raised struct {
	err   error
	until time.Duration
}

func (m *Monitor) ringing(a *alarm) error {
	if r := a.last.Load(); r != nil && m.run.Now() < r.until {
		return r.err
	}
	return nil
}

func (m *Monitor) raise(a *alarm, err error) {
	now := m.run.Now()
	if last := a.last.Swap(&raised{err, now + m.run.VouchTime}); last == nil || now >= last.until {
		m.run.Log.Error("array node has stopped serving its copies", "error", err)
	}
	m.run.Serving.Revoke()
}

// Fault returns why this node must not serve its copies whatever the witnesses say, or nil.
func (m *Monitor) Fault() error { return cmp.Or(m.Twin(), m.ringing(&m.unreachable)) }

// Twin returns an error while another running member has this node's ID. The two would
// count as one witness, and so let two quorums miss each other.
func (m *Monitor) Twin() error { return m.ringing(&m.twin) }

func (m *Monitor) foundTwin(addr string) {
	if !m.run.Client {
		m.raise(&m.twin, fmt.Errorf("%w: %q is also at %s; IDs must differ", ErrDuplicateID, m.run.ID, addr))
	}
}

// suspects are the other addresses that are given for this node's ID. One may be a
// twin, a dead run, or another name of this node, and only a call can tell.
type suspects struct {
	mu    sync.Mutex
	addrs map[string]bool // true once it has proved to be this node
}

func (m *Monitor) suspectTwin(addr string) {
	const most = 16
	if addr == "" || addr == m.run.Addr || m.run.Client {
		return
	}
	s := &m.suspects
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.addrs[addr]; !known && len(s.addrs) < most {
		s.addrs[addr] = false
	}
}

// FindTwins calls the suspects. A twin stays one, and the others are let go.
func (m *Monitor) FindTwins(ctx context.Context) {
	m.suspectTwin(m.dir.View().listedAt)
	s := &m.suspects
	s.mu.Lock()
	addrs := slices.DeleteFunc(slices.Sorted(maps.Keys(s.addrs)), func(addr string) bool { return s.addrs[addr] })
	s.mu.Unlock()
	m.caller.Each(ctx, len(addrs), func(ctx context.Context, i int) {
		req := protocol.Probe{Greeting: m.caller.Greeting()}
		reply, err := m.caller.call(ctx, &Peer{Addr: addrs[i]}, req.Frame(), m.run.RoundTimeout())
		s.mu.Lock()
		defer s.mu.Unlock()
		if err != nil || reply.ID != m.run.ID {
			delete(s.addrs, addrs[i])
		} else if reply.About != nil && reply.About.Life == m.run.Life {
			s.addrs[addrs[i]] = true
		}
	})
}

// A sighting is a greeting under a member's ID.
type sighting struct {
	addr string
	at   time.Duration
}

// otherAddr notes a greeting from addr, and returns another address of p's ID that is
// listed, or that has sent one within the last span.
func (p *Peer) otherAddr(addr string, now, span time.Duration) string {
	if last := p.sighted.Swap(&sighting{addr, now}); last != nil && last.addr != addr && now < last.at+span {
		return last.addr
	}
	if p.Addr != addr {
		return p.Addr
	}
	return ""
}

func (m *Monitor) toldUnreachable(by *Peer) {
	m.raise(&m.unreachable, fmt.Errorf("%w: %q gets its requests, but cannot call it at %s; check that address, and the firewall", ErrUnreachable, by.ID, m.run.Addr))
}

// cannotCall takes a round of a node, which if it is a member is p. It reports whether the
// rounds have kept coming while calls to it have kept failing. Every write would have
// to wait until such a node's time was up, so it is told to stop serving. A witness that is
// cut off says nothing, since the fault may be its own.
func (m *Monitor) cannotCall(p *Peer, req protocol.Sync) bool {
	if p == nil || p == m.dir.Self || p.Addr != req.Addr {
		if p = m.dir.stranger(req.Addr, req.Span > 0); p == nil {
			return false
		}
	}
	now := m.run.Now()
	if last := p.heardAt.Swap(now); p.callback.Load() != int32(failing) || now > last+m.run.VouchTime {
		p.oneWaySince.Store(now)
	}
	return p.failedAt.Load() >= p.oneWaySince.Load()+2*m.run.VouchTime && m.run.Serving.Vouches(now)
}

// needsCallback reports whether p does rounds, and is not known to answer calls.
func (m *Monitor) needsCallback(p *Peer) bool {
	heardAt := p.heardAt.Load()
	return p.callback.Load() != int32(working) && heardAt > 0 && m.run.Now() < heardAt+m.run.VouchTime
}

// strangers are the nodes outside the list that serve copies on this witness's word.
type strangers struct {
	mu     sync.Mutex
	byAddr map[string]*Peer
}

// stranger returns the one at addr, or nil. With add it makes one if there is room.
func (d *Directory) stranger(addr string, add bool) *Peer {
	s := &d.strangers
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byAddr[addr] == nil && add && addr != "" && len(s.byAddr) < protocol.MaxReaders {
		s.byAddr[addr] = &Peer{Addr: addr}
		s.byAddr[addr].heardAt.Store(d.run.Now())
	}
	return s.byAddr[addr]
}

// liveStrangers forgets those that have gone silent, and returns the rest by address.
func (d *Directory) liveStrangers() []*Peer {
	s, oldest := &d.strangers, d.run.Now()-5*d.run.VouchTime
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.byAddr, func(_ string, p *Peer) bool { return p.heardAt.Load() < oldest })
	return slices.SortedFunc(maps.Values(s.byAddr), func(a, b *Peer) int { return cmp.Compare(a.Addr, b.Addr) })
}
