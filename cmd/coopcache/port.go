package main

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/coopcache/coopcache/cmd/coopcache/internal/server"
)

// limitFlags bound what clients can hold.
type limitFlags struct {
	server server.Config
	drain  time.Duration
}

func (l *limitFlags) register(flags *flag.FlagSet) {
	s := &l.server
	flags.IntVar(&s.MaxConns, "max-conns", server.DefaultMaxConns, "clients' connections that may be open at once; more wait")
	flags.DurationVar(&s.HeaderTimeout, "header-timeout", server.DefaultHeaderTimeout, "`time` that a client may take over a request's header")
	flags.DurationVar(&s.StallTimeout, "stall-timeout", server.DefaultStallTimeout, "`time` that a client may pause in sending a body or taking a response")
	flags.DurationVar(&s.TunnelTimeout, "tunnel-timeout", server.DefaultTunnelTimeout, "`time` that a tunnel or WebSocket may be silent in both directions")
	// With the handover, this stays inside the 30 s that Kubernetes allows by default.
	flags.DurationVar(&l.drain, "drain", 20*time.Second, "longest `time` to wait for requests under way on SIGTERM")
}

func (l *limitFlags) check() error {
	switch s := &l.server; {
	case s.MaxConns < 1:
		return usagef("-max-conns is %d; want at least 1", s.MaxConns)
	case min(s.HeaderTimeout, s.StallTimeout, s.TunnelTimeout) < 10*time.Millisecond:
		return usagef("-header-timeout is %v, -stall-timeout %v and -tunnel-timeout %v; want at least 10ms each", s.HeaderTimeout, s.StallTimeout, s.TunnelTimeout)
	case l.drain < 0:
		return usagef("-drain is %v; want 0s or more", l.drain)
	}
	return nil
}

// A port is one HTTP listener. It is bound first and served last, so that a
// process whose port is taken fails before it has joined anything.
type port struct {
	flag   string
	server *server.Server
	drain  time.Duration
	logger *slog.Logger
}

func (s *service) bind(flagName, addr string, limits server.Config, drain time.Duration) (*port, error) {
	if _, _, err := net.SplitHostPort(addr); err != nil {
		return nil, usagef("-%s is %q; want host:port, or :port for every interface", flagName, addr)
	}
	l, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("-%s: %w", flagName, err)
	}
	limits.Logger = s.logger
	p := &port{flagName, server.New(l, limits), drain, s.logger}
	s.open.add(p)
	s.announce(flagName, l.Addr().String())
	return p, nil
}

func (s *service) serve(p *port, handler http.Handler) {
	go func() {
		if err := p.server.Serve(handler); err != nil {
			s.failed <- fmt.Errorf("-%s: %w", p.flag, err)
		}
	}()
}

// Close lets the requests under way finish. It may be called again.
func (p *port) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), p.drain)
	defer cancel()
	if cut := p.server.Shutdown(ctx); cut > 0 {
		p.logger.Warn("closed connections that were still in use", "port", p.flag, "connections", cut, "waited", p.drain)
	}
	return nil
}
