package edge

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"runtime/debug"
	"time"

	"github.com/coopcache/coopcache/edge/admin"
	"github.com/coopcache/coopcache/edge/internal/closers"
	"github.com/coopcache/coopcache/edge/server"
	"github.com/coopcache/coopcache/edge/stack"
)

const (
	adminConns = 256
	adminDrain = time.Second
)

// A service is what a running proxy and a running station have in common.
type service struct {
	logger    *slog.Logger
	open      closers.List
	admin     *admin.API
	adminPort *port // nil if there is none
	adminAddr string
	err       error // from watch
	bound     []any // attributes of the log's first line

	failed   chan error
	lifetime context.Context
	stop     context.CancelFunc
}

func (s *service) start(logger *slog.Logger, ready func() error) {
	s.logger, s.failed = cmp.Or(logger, slog.Default()), make(chan error, 2)
	s.lifetime, s.stop = context.WithCancel(context.Background())
	s.admin = admin.New(admin.Config{Ready: ready})
	s.admin.Describe("version", func() any { return Version() })
}

func (s *service) running() error {
	if s.lifetime.Err() != nil {
		return errors.New("stopping")
	}
	return nil
}

// announce tells the operator what became of a setting, such as a port 0.
func (s *service) announce(name, value string) { s.bound = append(s.bound, name, value) }

// identify shows the ID in the log and in /status.
func (s *service) identify(id string) {
	s.announce("id", id)
	s.admin.Describe("id", func() any { return id })
}

// watch adds a part's counters to /status and /metrics.
func watch[S any](s *service, name string, stats func() S) {
	s.err = errors.Join(s.err, s.admin.Watch(name, func() any { return stats() }))
}

func (s *service) watchParts(parts []stack.Part) {
	for _, part := range parts {
		watch(s, part.Name, part.Stats)
	}
}

func (s *service) bindAdmin(cfg Admin) (err error) {
	if cfg.Listen != "" {
		s.adminPort = s.newPort("admin.listen", server.Config{MaxConns: adminConns}, adminDrain)
		s.adminAddr, err = s.bind(s.adminPort, "admin.listen", cfg.Listen, nil)
	}
	return err
}

// setToken follows bindAdmin.
func (s *service) setToken(token string) {
	s.admin.SetToken(token)
	if at, err := netip.ParseAddrPort(s.adminAddr); err == nil && token == "" && !at.Addr().IsLoopback() {
		s.logger.Warn("the admin port is open beyond loopback without a token, so whoever reaches it can purge; set admin.token_file or -admin-token-file", "address", s.adminAddr)
	}
}

// run serves the admin port until ctx ends, the service stops or a port fails.
func (s *service) run(ctx context.Context, role string) error {
	if s.adminPort != nil {
		s.serve(s.adminPort, s.admin)
	}
	s.logger.Info(role+" is serving", s.bound...)
	select {
	case <-ctx.Done():
	case <-s.lifetime.Done():
	case err := <-s.failed:
		return err
	}
	return nil
}

// limitHeap has the collector hold a large cache near its size, where it would
// let the heap double. It leaves room for the disk's index and for connections.
func limitHeap(memory stack.Size, disk stack.Disk, conns int) {
	limit := 1.25*float64(memory) + float64(conns)*(64<<10) + 64<<20
	if disk.Dir != "" {
		limit += float64(cmp.Or(disk.Size, stack.DefaultDiskSize)) / 128
	}
	if os.Getenv("GOMEMLIMIT") == "" && limit < 1<<62 {
		debug.SetMemoryLimit(int64(limit))
	}
}
