package edge

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/edge/server"
)

// With the handover, this stays inside the 30 s that Kubernetes allows by default.
const defaultDrain = 20 * time.Second

// Limits bound what clients can hold. The first four are as in [server.Config].
type Limits struct {
	MaxConns      int           `key:"max_conns"`
	HeaderTimeout time.Duration `key:"header_timeout"`
	StallTimeout  time.Duration `key:"stall_timeout"`
	TunnelTimeout time.Duration `key:"tunnel_timeout"`

	// Drain bounds a stopping node's wait for requests under way. The default is 20 seconds.
	Drain *time.Duration `key:"drain"`
}

func (l Limits) maxConns() int        { return cmp.Or(l.MaxConns, server.DefaultMaxConns) }
func (l Limits) drain() time.Duration { return *cmp.Or(l.Drain, new(defaultDrain)) }

func (l Limits) server() server.Config {
	return server.Config{MaxConns: l.MaxConns, HeaderTimeout: l.HeaderTimeout, StallTimeout: l.StallTimeout, TunnelTimeout: l.TunnelTimeout}
}

func (l Limits) check() error {
	switch {
	case l.MaxConns < 0:
		return setting.Errorf("`limits.max_conns` is %d; want at least 1", l.MaxConns)
	case l.drain() < 0:
		return setting.Errorf("`limits.drain` is %v; want 0s or more", l.drain())
	}
	return cmp.Or(checkTimeout("limits.header_timeout", l.HeaderTimeout), checkTimeout("limits.stall_timeout", l.StallTimeout),
		checkTimeout("limits.tunnel_timeout", l.TunnelTimeout))
}

func checkTimeout(key string, timeout time.Duration) error {
	if timeout != 0 && timeout < 10*time.Millisecond {
		return setting.Errorf("`%s` is %v; want at least 10ms", key, timeout)
	}
	return nil
}

// A port is one HTTP server. It is bound first and served last, so that a
// process whose address is taken fails before it has joined anything.
type port struct {
	key    string
	server *server.Server
	drain  time.Duration
	logger *slog.Logger
}

func (s *service) newPort(key string, limits server.Config, drain time.Duration) *port {
	limits.Logger = s.logger
	p := &port{key, server.New(limits), drain, s.logger}
	s.open.Add(p)
	return p
}

// bind gives p an address, for plain HTTP if secure is nil, and returns it with its port number.
func (s *service) bind(p *port, key, addr string, secure *tls.Config) (string, error) {
	l, err := net.Listen("tcp", addr)
	if err != nil {
		return "", fmt.Errorf("`%s`: %w", key, err)
	}
	if secure == nil {
		p.server.Listen(l)
	} else {
		p.server.ListenTLS(l, secure)
	}
	s.announce(strings.TrimSuffix(key, ".listen"), l.Addr().String())
	return l.Addr().String(), nil
}

func (s *service) serve(p *port, handler http.Handler) {
	go func() {
		if err := p.server.Serve(handler); err != nil {
			s.failed <- fmt.Errorf("`%s`: %w", p.key, err)
		}
	}()
}

// Close lets the requests under way finish. It may be called again.
func (p *port) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), p.drain)
	defer cancel()
	if cut := p.server.Shutdown(ctx); cut > 0 {
		p.logger.Warn("closed connections that were still in use", "port", p.key, "connections", cut, "waited", p.drain)
	}
	return nil
}
