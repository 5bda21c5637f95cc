package server

import (
	"crypto/tls"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// shedInterval is how long a connection must have been idle to be closed for another's sake.
const shedInterval = time.Second

// A gate admits a bounded number of connections, from all of a server's ports. While
// it waits for room, later clients queue in the kernel and cost this process nothing.
type gate struct {
	server *Server
	slots  chan struct{}

	crowded  atomic.Int32 // connections that are waiting for a slot
	draining atomic.Bool  // closed is closed

	closing sync.Once
	closed  chan struct{}

	waiting           sync.Mutex // ports wait in turn
	sweptAt, warnedAt time.Time  // under waiting

	mu    sync.Mutex
	conns map[*conn]struct{}
}

func newGate(s *Server) *gate {
	return &gate{server: s, slots: make(chan struct{}, s.cfg.MaxConns), closed: make(chan struct{}), conns: map[*conn]struct{}{}}
}

// A listener is one port behind a gate.
type listener struct {
	net.Listener
	gate    *gate
	tls     *tls.Config // nil for plain HTTP
	closing sync.Once
}

func (l *listener) Accept() (net.Conn, error) {
	raw, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := l.gate.admit(raw, l.tls != nil)
	switch {
	case c == nil:
		raw.Close()
		return nil, net.ErrClosed
	case l.tls != nil:
		return tls.Server(c, l.tls), nil
	}
	return c, nil
}

func (l *listener) Close() (err error) {
	l.closing.Do(func() { err = l.Listener.Close() })
	return err
}

// admit returns nil if the server stops before there is room.
func (g *gate) admit(raw net.Conn, encrypted bool) *conn {
	select {
	case g.slots <- struct{}{}:
	default:
		if !g.awaitSlot() {
			return nil
		}
	}
	g.server.accepted.Add(1)
	c := newConn(raw, g.server, encrypted)
	g.mu.Lock()
	defer g.mu.Unlock()
	g.conns[c] = struct{}{}
	return c
}

func (g *gate) awaitSlot() bool {
	g.server.waited.Add(1)
	g.crowded.Add(1)
	defer g.crowded.Add(-1)
	g.waiting.Lock()
	defer g.waiting.Unlock()
	if time.Since(g.warnedAt) > time.Minute {
		g.warnedAt = time.Now()
		g.server.cfg.Logger.Warn("at the limit of connections; new ones wait", "limit", cap(g.slots))
	}
	for {
		select {
		case g.slots <- struct{}{}:
			return true
		case <-g.closed:
			return false
		case <-time.After(shedInterval - time.Since(g.sweptAt)):
			g.sweptAt = time.Now()
			g.server.shed.Add(g.sweep())
		}
	}
}

// sweep closes the connections that have been idle since the last sweep, and counts
// them. So no request has to read the clock.
func (g *gate) sweep() (closed int64) {
	for _, c := range g.open() {
		if !c.state.CompareAndSwap(idle, stillIdle) && c.state.Load() == stillIdle {
			closed++
			c.Close()
		}
	}
	return closed
}

func (g *gate) open() []*conn {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Collect(maps.Keys(g.conns))
}

func (g *gate) release(c *conn) {
	g.mu.Lock()
	delete(g.conns, c)
	g.mu.Unlock()
	<-g.slots
}

func (g *gate) close() {
	g.closing.Do(func() {
		g.draining.Store(true)
		close(g.closed)
	})
}
