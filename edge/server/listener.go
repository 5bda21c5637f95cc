package server

import (
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// shedInterval is how long a connection must have been idle to be closed for another's sake.
const shedInterval = time.Second

// A listener hands out a bounded number of connections. While it waits for room,
// later clients queue in the kernel and cost this process nothing.
type listener struct {
	net.Listener
	server *Server
	slots  chan struct{}

	crowded  atomic.Bool // a connection is waiting for a slot
	draining atomic.Bool // closed is closed

	closing sync.Once
	closed  chan struct{}

	sweptAt, warnedAt time.Time // for Accept alone

	mu    sync.Mutex
	conns map[*conn]struct{}
}

func newListener(l net.Listener, s *Server) *listener {
	return &listener{Listener: l, server: s, slots: make(chan struct{}, s.cfg.MaxConns), closed: make(chan struct{}), conns: map[*conn]struct{}{}}
}

func (l *listener) Accept() (net.Conn, error) {
	raw, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	select {
	case l.slots <- struct{}{}:
	default:
		if !l.awaitSlot() {
			raw.Close()
			return nil, net.ErrClosed
		}
	}
	l.server.accepted.Add(1)
	c := newConn(raw, l.server)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.conns[c] = struct{}{}
	return c, nil
}

func (l *listener) awaitSlot() bool {
	l.server.waited.Add(1)
	l.crowded.Store(true)
	defer l.crowded.Store(false)
	if time.Since(l.warnedAt) > time.Minute {
		l.warnedAt = time.Now()
		l.server.cfg.Logger.Warn("at the limit of connections; new ones wait", "address", l.Addr().String(), "limit", cap(l.slots))
	}
	for {
		select {
		case l.slots <- struct{}{}:
			return true
		case <-l.closed:
			return false
		case <-time.After(shedInterval - time.Since(l.sweptAt)):
			l.sweptAt = time.Now()
			l.server.shed.Add(l.sweep())
		}
	}
}

// sweep closes the connections that have been idle since the last sweep, and counts
// them. So no request has to read the clock.
func (l *listener) sweep() (closed int64) {
	for _, c := range l.open() {
		if !c.state.CompareAndSwap(idle, stillIdle) && c.state.Load() == stillIdle {
			closed++
			c.Close()
		}
	}
	return closed
}

func (l *listener) open() []*conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Keys(l.conns))
}

func (l *listener) release(c *conn) {
	l.mu.Lock()
	delete(l.conns, c)
	l.mu.Unlock()
	<-l.slots
}

func (l *listener) Close() (err error) {
	l.closing.Do(func() {
		l.draining.Store(true)
		close(l.closed)
		err = l.Listener.Close()
	})
	return err
}
