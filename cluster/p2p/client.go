package p2p

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/popdir"
	"github.com/coopcache/coopcache/transport"
)

const (
	maxCrowds     = 256 // objects whose requests are counted toward BusyAfter
	crowdHalfLife = time.Minute
)

// A Client is one machine's cache in a group that shares them. It is safe for concurrent use.
type Client struct {
	cfg  Config
	addr string
	from string // addr, or empty if the client serves nobody

	ring    *dht.Node                 // nil under Index
	hints   *popdir.Directory[dht.ID] // the popular directory, or the search history
	crowds  *popdir.Directory[dht.ID] // what this client is asked for, and whom it has served
	ledger  *ledger                   // of the objects whose home this is; nil with a proxy
	homeMu  sync.Mutex                // makes a home's look at its copies and at its ledger one step
	locator locator
	floors  *floors
	copies  *copies
	upload  *allowance
	absent  *absentees
	schemes *schemeWatch
	outbox  *outbox
	loops   *loop.Group

	counts     counters
	warnForged sync.Once
	closed     atomic.Bool
}

var _ coopcache.Cache = (*Client)(nil)

// New returns a client that is in no ring until [Client.Join]. It uses a proxy from the start.
func New(cfg Config) (*Client, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	c := &Client{
		cfg:     cfg,
		addr:    cfg.Transport.Addr(),
		floors:  newFloors(cfg.Clock, cfg.MaxAge),
		upload:  newAllowance(cfg.Clock, cfg.UploadRate),
		absent:  newAbsentees(cfg.Clock),
		schemes: newSchemeWatch(cfg.Scheme, cfg.Clock, cfg.Logger),
		outbox:  newOutbox(),
		loops:   loop.NewGroup(cfg.Clock),
	}
	if cfg.UploadRate >= 0 {
		c.from = c.addr
	}
	if err := c.makeTables(); err != nil {
		return nil, err
	}
	if cfg.Scheme != Index {
		c.ring, err = dht.New(dht.Config{
			Transport: cfg.Transport, SeedAddrs: cfg.SeedAddrs, Timeout: cfg.Timeout,
			Clock: cfg.Clock, Logger: cfg.Logger, Seed: cfg.Seed, Manual: cfg.Manual,
		})
		if err != nil {
			return nil, err
		}
	}
	c.locator = c.newLocator()
	if err := cfg.Transport.Handle(transport.ServiceP2P, c.handle); err != nil {
		c.stop()
		return nil, fmt.Errorf("p2p: %w", err)
	}
	if !cfg.Manual {
		c.loops.OnSignal(c.outbox.filled, c.Work)
	}
	return c, nil
}

func (c *Client) makeTables() (err error) {
	cfg := c.cfg
	dir := popdir.Config{MaxObjects: cfg.MaxPopular, MaxHints: cfg.MaxHints, HalfLife: cfg.HalfLife, Clock: cfg.Clock, Seed: cfg.Seed}
	if c.hints, err = popdir.New[dht.ID](dir); err != nil {
		return err
	}
	if dir.MaxObjects = cfg.MaxHomed; !cfg.Scheme.HasProxy() {
		if c.ledger, err = newLedger(cfg.Scheme, c.floors, dir); err != nil {
			return err
		}
	}
	dir.MaxObjects, dir.HalfLife = maxCrowds, crowdHalfLife
	if c.crowds, err = popdir.New[dht.ID](dir); err != nil {
		return err
	}
	c.copies, err = newCopies(cfg, c.floors, func(id dht.ID, l label) {
		c.outbox.add(l.keeper, notice{noticeGone, id, c.addr, l.version})
	})
	return err
}

// Join enters the group. If it fails the client still works, alone, and keeps
// trying. Under [Index] it tells the proxy to forget what an earlier client at
// this address held, and is not tried again.
func (c *Client) Join(ctx context.Context) error {
	if c.ring != nil {
		return c.ring.Join(ctx)
	}
	return c.unlist(ctx)
}

// Leave is Close after telling the others, which spares them finding out. What the
// client holds as a home is lost to them. If ctx ends first it still closes.
func (c *Client) Leave(ctx context.Context) error {
	if c.closed.Load() {
		return nil
	}
	defer c.Close()
	if c.ring != nil {
		return c.ring.Leave(ctx)
	}
	return c.unlist(ctx)
}

func (c *Client) unlist(ctx context.Context) error {
	if c.closed.Load() {
		return coopcache.ErrClosed
	}
	_, err := c.call(ctx, c.cfg.Proxy, &request{op: opNotify, notices: []notice{{kind: noticeDead, addr: c.addr}}})
	return err
}

// Step does one round of the ring's periodic work. With Config.Manual, call it about once a second.
func (c *Client) Step(ctx context.Context) {
	if c.ring != nil {
		c.ring.Step(ctx)
	}
}

// Close drops the client's objects and stops it without a word to the others.
// It leaves the transport open.
func (c *Client) Close() error {
	if !c.closed.Swap(true) {
		// This fails only if the transport has closed, and then the handler is gone too.
		_ = c.cfg.Transport.Handle(transport.ServiceP2P, nil)
		c.stop()
	}
	return nil
}

func (c *Client) stop() {
	c.loops.Stop()
	c.copies.close()
	if c.ring != nil {
		c.ring.Close()
	}
}
