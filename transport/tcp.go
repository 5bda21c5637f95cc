package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"

	"github.com/coopcache/coopcache/internal/quietlog"
)

// TCP is a [Transport] over sockets. All its calls to one peer share a
// connection, which it dials when first needed.
type TCP struct {
	cfg                  Config
	addr                 string
	listener             net.Listener // nil if DialOnly
	clientTLS, serverTLS *tls.Config
	log                  *quietlog.Logger
	stats                counters
	handlers             handlerTable
	workers              workers
	running              atomic.Int64 // requests under way, against MaxHandlers

	life    context.Context // ends at Close, and every socket closes with it
	end     context.CancelFunc
	tasks   sync.WaitGroup
	closing sync.Once

	mu       sync.RWMutex // taken before a connection's own
	outbound map[string]*outbound
	inbound  map[*inbound]struct{}
}

var _ Transport = (*TCP)(nil)

// Listen starts a transport over TCP.
func Listen(cfg Config) (*TCP, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	t := &TCP{
		cfg:      cfg,
		log:      quietlog.New(cfg.Logger),
		workers:  workers{jobs: make(chan *job)},
		outbound: map[string]*outbound{},
		inbound:  map[*inbound]struct{}{},
	}
	if t.clientTLS, t.serverTLS, err = cfg.tlsConfigs(); err != nil {
		return nil, err
	}
	if !cfg.DialOnly {
		if err := t.bind(); err != nil {
			return nil, err
		}
	}
	t.life, t.end = context.WithCancel(context.Background())
	t.tasks.Go(t.sweepLoop)
	if t.listener != nil {
		t.tasks.Go(t.acceptLoop)
	}
	return t, nil
}

func (t *TCP) bind() error {
	addr, err := t.cfg.bindAddr()
	if err != nil {
		return err
	}
	if t.listener, err = net.ListenTCP("tcp", addr); err != nil {
		return fmt.Errorf("transport: %w", err)
	}
	t.addr = t.cfg.advertised(t.listener.Addr().(*net.TCPAddr))
	return nil
}

// Addr returns the advertised address, or "" if the transport only dials.
func (t *TCP) Addr() string { return t.addr }

// Handle implements [Transport].
func (t *TCP) Handle(s Service, h Handler) error { return t.handlers.set(s, h) }

// Each implements [Transport], with a goroutine for each function but the first.
func (t *TCP) Each(ctx context.Context, n int, f func(ctx context.Context, i int) (done bool)) {
	each(ctx, n, f)
}

// Call implements [Transport]. After a failed attempt to connect, calls to that
// address fail at once until a pause of 50 ms, doubling to 2 s, has passed.
func (t *TCP) Call(ctx context.Context, addr string, req Request) (Message, error) {
	reply, err := t.call(ctx, addr, req)
	t.stats.countCall(err)
	return reply, err
}

func (t *TCP) call(ctx context.Context, addr string, req Request) (Message, error) {
	timeout, err := req.timeout(ctx, addr)
	if err != nil {
		return Message{}, err
	}
	for {
		c, dialed, err := t.connTo(addr)
		if err != nil {
			return Message{}, err
		}
		if reply, err := c.call(ctx, req, timeout, dialed); !errors.Is(err, errRetired) {
			return reply, err
		}
	}
}

// Close implements [Transport]. A handler must not call it, since it waits for them.
func (t *TCP) Close() error {
	var err error
	t.closing.Do(func() {
		t.mu.Lock() // so that no connection starts once the wait has begun
		t.end()
		t.mu.Unlock()
		if t.listener != nil {
			err = t.listener.Close()
		}
		t.tasks.Wait()
		t.workers.close()
	})
	return err
}
