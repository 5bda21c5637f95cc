package transport

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/internal/quietlog"
)

// NetworkConfig configures a [Network]. The zero value loses and delays nothing.
type NetworkConfig struct {
	// Sequential makes a network for a simulator, on which nothing waits or
	// starts a goroutine. A call runs the peer's handler on the caller's
	// goroutine, under a context that never ends, and adds its modelled time to
	// the caller's [Stopwatch]. A call that is lost, or whose modelled time is
	// over its timeout, costs that timeout and gives [ErrTimeout]. Each runs all
	// its functions in index order, and costs the fastest that returned true,
	// or else the slowest.
	Sequential bool

	// Clock keeps delays and timeouts, unless Sequential. The default is the system clock.
	Clock coopcache.Clock

	// Seed fixes losses and jitter: the fate of a call depends only on the seed,
	// its two addresses and the calls between them before it. The default is a random seed.
	Seed uint64

	// RequestLoss and ReplyLoss are the chances, from 0 (the default) to 1, that a message is lost.
	RequestLoss, ReplyLoss float64

	// A message takes Delay, and a uniform share of Jitter, to arrive. Both default to zero.
	Delay, Jitter time.Duration

	// ExtraDelay, if set, adds to a message's delay, to model distance or
	// bandwidth. It is called with no lock held.
	ExtraDelay func(Event) time.Duration

	// OnMessage, if set, sees each message as it is sent. It is called with no lock
	// held, and from many goroutines at once unless Sequential.
	OnMessage func(Event)

	// MaxHandlers bounds the requests that one node has under way. The default is 8,192.
	MaxHandlers int

	// Logger is told of handlers' panics. The default is [slog.Default].
	Logger *slog.Logger
}

// An Event is one message on a [Network].
type Event struct {
	From, To string
	Service  Service
	Reply    bool // false for a request
	Lost     bool // it will never arrive
	Message       // empty in a reply that carries an error
}

// NetworkStats counts what a [Network] has carried.
type NetworkStats struct {
	Messages int64 `json:"messages"` // requests and replies, the lost ones included
	Bytes    int64 `json:"bytes"`    // their heads and bodies
	Lost     int64 `json:"lost"`
}

// A Network connects transports in memory, with faults on demand. It passes
// messages by reference, and has the limits and errors of [TCP]. All its methods
// may be called while calls are under way.
type Network struct {
	log *quietlog.Logger

	mu        sync.Mutex
	cfg       NetworkConfig // mu guards the loss and delay fields; the rest never change
	endpoints map[string]*endpoint
	draws     map[uint64]uint64 // calls so far by link, counted only under loss or jitter
	cuts      []cut
	stats     NetworkStats
	closed    bool

	deliveries sync.WaitGroup
}

// NewNetwork returns a network with no nodes.
func NewNetwork(cfg NetworkConfig) (*Network, error) {
	if err := cmp.Or(checkLoss(cfg.RequestLoss, cfg.ReplyLoss), checkDelay(cfg.Delay, cfg.Jitter)); err != nil {
		return nil, err
	}
	if cfg.MaxHandlers < 0 {
		return nil, fmt.Errorf("%w: MaxHandlers is %d, want 0 or more", coopcache.ErrConfig, cfg.MaxHandlers)
	}
	cfg.MaxHandlers = cmp.Or(cfg.MaxHandlers, defaultMaxHandlers)
	cfg.Seed = cmp.Or(cfg.Seed, rand.Uint64())
	cfg.Clock = loop.ClockOrSystem(cfg.Clock)
	return &Network{
		log:       quietlog.New(cfg.Logger),
		cfg:       cfg,
		endpoints: map[string]*endpoint{},
		draws:     map[uint64]uint64{},
	}, nil
}

// Listen adds a node. Its address is any text that is not empty or in use; it
// is free again once the node has closed or crashed.
func (n *Network) Listen(addr string) (Transport, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case n.closed:
		return nil, coopcache.ErrClosed
	case addr == "":
		return nil, fmt.Errorf("%w: the address is empty, want any name", coopcache.ErrConfig)
	case n.endpoints[addr] != nil:
		return nil, fmt.Errorf("%w: address %q is in use; close or crash its node first", coopcache.ErrConfig, addr)
	}
	e := &endpoint{net: n, addr: addr, hash: xxh3.HashStringSeed(addr, n.cfg.Seed)}
	if !n.cfg.Sequential {
		e.life, e.end = context.WithCancel(context.Background())
	}
	n.endpoints[addr] = e
	return e, nil
}

// Stats returns the counters so far.
func (n *Network) Stats() NetworkStats {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.stats
}

// Close closes every node, and waits for their handlers to return.
func (n *Network) Close() error {
	n.mu.Lock()
	n.closed = true
	for _, e := range n.endpoints {
		e.stopLocked(coopcache.ErrClosed)
	}
	n.mu.Unlock()
	n.deliveries.Wait()
	return nil
}
