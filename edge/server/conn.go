package server

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// The states of a connection.
const (
	idle      int32 = iota // no request has reached the handler since its last response
	stillIdle              // and a sweep has seen that
	busy
)

// What a connection speaks.
const (
	http1 int32 = iota
	http2
	handshaking
)

const (
	// checks is how often progress is looked for within a timeout, which may so run over by a quarter.
	checks = 4

	// drainingTunnelTimeout keeps a browser's spare tunnels from holding up a shutdown.
	drainingTunnelTimeout = time.Second

	// drainingIdleTimeout is how long a shutdown waits for a request that may be on its way.
	drainingIdleTimeout = 250 * time.Millisecond
)

// A conn is a client's connection. It embeds no more than net.Conn, so that no
// write can get past Write.
type conn struct {
	net.Conn
	server    *Server
	encrypted bool // TLS runs over it
	protocol  atomic.Int32
	state     atomic.Int32
	hijacked  atomic.Bool
	moved     atomic.Bool // bytes have passed since a tunnel's last check
	half      halfClose
	held      []byte // not nil while writeGathered runs

	closing sync.Once
	ctx     context.Context
	cancel  context.CancelFunc
}

func newConn(raw net.Conn, s *Server, encrypted bool) *conn {
	c := &conn{Conn: raw, server: s, encrypted: encrypted}
	if encrypted {
		c.protocol.Store(handshaking)
	}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.armWrites()
	return c
}

type connKey struct{}

// bind makes the requests' contexts end with the connection, even once it is hijacked.
func (c *conn) bind(ctx context.Context) context.Context {
	ctx, cancel := context.WithCancel(ctx)
	context.AfterFunc(c.ctx, cancel)
	return context.WithValue(ctx, connKey{}, c)
}

// connOf finds the conn in what the listener gave net/http.
func connOf(accepted net.Conn) *conn {
	if secure, ok := accepted.(*tls.Conn); ok {
		accepted = secure.NetConn()
	}
	return accepted.(*conn)
}

func (c *conn) enter(accepted net.Conn, state http.ConnState) {
	switch state {
	case http.StateActive:
		if c.protocol.Load() == handshaking {
			protocol := http1
			if accepted.(*tls.Conn).ConnectionState().NegotiatedProtocol == "h2" {
				protocol = http2
			}
			c.protocol.Store(protocol)
		}
		if c.protocol.Load() == http2 { // it has a stream, whose handler may start only after its end
			c.state.Store(busy)
		}
	case http.StateIdle:
		c.state.Store(idle)
	case http.StateHijacked:
		c.hijacked.Store(true)
		go c.watchTunnel()
	}
}

func (c *conn) Read(p []byte) (int, error) {
	if len(p) == 1 && !c.encrypted && !c.hijacked.Load() {
		return c.watchForLeaving(p)
	}
	n, err := c.Conn.Read(p)
	c.note(n)
	return n, err
}

// Write moves the deadline only when it has passed, so most writes read no clock.
func (c *conn) Write(p []byte) (written int, err error) {
	if c.held != nil {
		return c.gather(p)
	}
	if c.state.Load() != busy && c.protocol.Load() == http1 {
		// net/http is refusing a request itself, and would then wait for its body without end.
		_ = c.SetReadDeadline(time.Now().Add(c.server.cfg.StallTimeout))
	}
	for fruitless := 0; fruitless <= checks; fruitless++ {
		var n int
		n, err = c.Conn.Write(p[written:])
		c.note(n)
		if written += n; !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
		if n > 0 {
			fruitless = 0
		}
		c.armWrites()
	}
	c.server.stalled.Add(1)
	c.reset() // or the kernel keeps what is unsent for minutes
	return written, err
}

// reset closes the connection so that the client sees an error, and not an end.
func (c *conn) reset() {
	_ = c.SetLinger(0) // what cannot be reset is closed
	c.Close()
}

// SetLinger lets a handler that has hijacked the connection reset it.
func (c *conn) SetLinger(seconds int) error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.SetLinger(seconds)
	}
	return errors.ErrUnsupported
}

func (c *conn) note(moved int) {
	if moved > 0 && !c.moved.Load() {
		c.moved.Store(true)
	}
}

func (c *conn) armWrites() {
	_ = c.Conn.SetWriteDeadline(time.Now().Add(c.server.cfg.StallTimeout / checks)) // the write reports a closed connection
}

// The write deadline is Write's alone: net/http would clear it after each request.
func (c *conn) SetWriteDeadline(time.Time) error { return nil }
func (c *conn) SetDeadline(t time.Time) error    { return c.SetReadDeadline(t) }

func (c *conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

func (c *conn) watchTunnel() {
	timeout, draining := c.server.cfg.TunnelTimeout, c.server.gate.closed
	for silent := 0; silent < checks; {
		select {
		case <-c.ctx.Done():
			return
		case <-draining:
			timeout, draining = min(timeout, drainingTunnelTimeout), nil
		case <-time.After(timeout / checks):
			if silent++; c.moved.Swap(false) {
				silent = 0
			}
		}
	}
	c.server.idleTunnels.Add(1)
	c.Close()
}

func (c *conn) Close() (err error) {
	c.closing.Do(func() {
		err = c.Conn.Close()
		c.server.gate.release(c)
		c.cancel()
	})
	return err
}
