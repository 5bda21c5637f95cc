package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"log"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/internal/quietlog"
)

// The defaults of a [Config].
const (
	DefaultMaxConns      = 10_000
	DefaultHeaderTimeout = 10 * time.Second
	DefaultStallTimeout  = time.Minute
	DefaultTunnelTimeout = 15 * time.Minute
)

const (
	maxHeaderBytes   = 64 << 10
	keepAliveTimeout = 2 * time.Minute
	shutdownPoll     = 5 * time.Millisecond
)

// Config sets up a [Server]. The zero value is ready to use.
type Config struct {
	// Logger hears of crowding and of net/http's errors. The default is [slog.Default].
	Logger *slog.Logger

	// MaxConns bounds the open connections, tunnels included. Past it new ones
	// wait, and the others are closed when idle or after their next response.
	MaxConns int

	// HeaderTimeout bounds the reading of a request's header.
	HeaderTimeout time.Duration

	// StallTimeout bounds a wait for a client to send more of its request's body,
	// or to take more of its response.
	StallTimeout time.Duration

	// TunnelTimeout bounds silence in both directions on a hijacked connection.
	TunnelTimeout time.Duration
}

// Stats counts what a [Server] has done.
type Stats struct {
	Open        int64 `json:"open" metric:"gauge"`
	Accepted    int64 `json:"accepted"`
	Waited      int64 `json:"waited"`       // times that accepting paused at MaxConns
	Shed        int64 `json:"shed"`         // idle connections closed to make room
	Stalled     int64 `json:"stalled"`      // clients that met StallTimeout
	IdleTunnels int64 `json:"idle_tunnels"` // tunnels closed for their silence
}

// A Server serves any number of ports, within one set of limits.
type Server struct {
	cfg     Config
	handler http.Handler
	http    http.Server
	gate    *gate
	ports   []*listener

	accepted, waited, shed, stalled, idleTunnels atomic.Int64

	tunnelHandlers atomic.Int64 // running now
}

// New returns a server. Give it ports with Listen or ListenTLS, and then call Serve.
func New(cfg Config) *Server {
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	cfg.MaxConns = cmp.Or(cfg.MaxConns, DefaultMaxConns)
	cfg.HeaderTimeout = cmp.Or(cfg.HeaderTimeout, DefaultHeaderTimeout)
	cfg.StallTimeout = cmp.Or(cfg.StallTimeout, DefaultStallTimeout)
	cfg.TunnelTimeout = cmp.Or(cfg.TunnelTimeout, DefaultTunnelTimeout)
	s := &Server{cfg: cfg}
	s.gate = newGate(s)
	s.http = http.Server{
		Handler:           http.HandlerFunc(s.handle),
		ReadHeaderTimeout: cfg.HeaderTimeout,
		IdleTimeout:       keepAliveTimeout,
		MaxHeaderBytes:    maxHeaderBytes,
		ErrorLog:          log.New(errorLog{cfg.Logger, quietlog.New(cfg.Logger)}, "", 0),
		ConnContext:       func(ctx context.Context, c net.Conn) context.Context { return connOf(c).bind(ctx) },
		ConnState:         func(c net.Conn, state http.ConnState) { connOf(c).enter(c, state) },

		DisableGeneralOptionsHandler: true, // it reads the body with no deadline
	}
	return s
}

// Listen gives the server a port for plain HTTP/1. The server closes it.
func (s *Server) Listen(l net.Listener) {
	s.ports = append(s.ports, &listener{Listener: l, gate: s.gate})
}

// ListenTLS gives the server a port for HTTP/2 and HTTP/1 over TLS, or for what cfg.NextProtos
// lists. The server closes it.
func (s *Server) ListenTLS(l net.Listener, cfg *tls.Config) {
	cfg = cfg.Clone()
	if len(cfg.NextProtos) == 0 {
		cfg.NextProtos = []string{"h2", "http/1.1"}
	}
	s.ports = append(s.ports, &listener{Listener: l, gate: s.gate, tls: cfg})
}

// Serve answers requests on every port. It returns the error of the first port that
// fails, or nil once Shutdown has been called.
func (s *Server) Serve(handler http.Handler) error {
	s.handler = handler
	ended := make(chan error, len(s.ports))
	for _, port := range s.ports {
		go func() { ended <- s.http.Serve(port) }()
	}
	for range s.ports {
		if err := <-ended; !s.gate.draining.Load() {
			return err
		}
	}
	return nil
}

// Shutdown stops accepting, and waits for the requests under way and for the
// tunnels that are moving. When ctx ends it closes those that are left, and
// returns their number.
//
// It does not call net/http's, which drops every request that it reads from then
// on, and closes idle connections under clients that are about to use them.
func (s *Server) Shutdown(ctx context.Context) (cut int) {
	s.gate.close()
	for _, port := range s.ports {
		_ = port.Close() // it is given up in any case
	}
	for sweptAt := (time.Time{}); len(s.gate.slots) > 0 && ctx.Err() == nil; time.Sleep(shutdownPoll) {
		if time.Since(sweptAt) >= drainingIdleTimeout {
			s.gate.sweep()
			sweptAt = time.Now()
		}
	}
	for _, c := range s.gate.open() {
		if c.state.Load() == busy {
			cut++
		}
		c.Close()
	}
	_ = s.http.Close() // waits for Serve, and closes any connection that it has just accepted
	s.awaitTunnelHandlers()
	return cut
}

// awaitTunnelHandlers gives the handlers of closed tunnels a moment to log them.
// net/http waits for no handler that has hijacked its connection.
func (s *Server) awaitTunnelHandlers() {
	for waited := time.Duration(0); s.tunnelHandlers.Load() > 0 && waited < time.Second; waited += shutdownPoll {
		time.Sleep(shutdownPoll)
	}
}

// Stats returns the counts so far.
func (s *Server) Stats() Stats {
	return Stats{
		Open: int64(len(s.gate.slots)), Accepted: s.accepted.Load(), Waited: s.waited.Load(),
		Shed: s.shed.Load(), Stalled: s.stalled.Load(), IdleTunnels: s.idleTunnels.Load(),
	}
}

func (s *Server) handle(raw http.ResponseWriter, r *http.Request) {
	c := r.Context().Value(connKey{}).(*conn)
	if c.protocol.Load() == http2 {
		s.handleStream(c, raw, r)
		return
	}
	c.state.Store(busy)
	c.half.answering.Store(false)
	if r.Method == http.MethodConnect || r.Header["Upgrade"] != nil {
		s.tunnelHandlers.Add(1)
		defer s.tunnelHandlers.Add(-1)
	}
	w := &response{ResponseWriter: raw, conn: c, gathers: !c.encrypted && r.Method == http.MethodGet && r.Body == http.NoBody}
	if r.Body != http.NoBody {
		w.body = newBody(c, raw, r.Body)
		defer w.body.abandon()
		r = new(*r) // net/http looks at the type of its own request's body
		r.Body = w.body
	}
	returned := false
	if !r.ProtoAtLeast(1, 1) {
		// HTTP/1.0 may end a body by closing, so a close would pass a cut body off as whole.
		defer func() {
			if !returned {
				c.reset()
			}
		}()
	}
	s.handler.ServeHTTP(w, r)
	returned = true
	w.settle()
}
