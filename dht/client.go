package dht

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

const (
	maxSpares = 16

	// clientProbes keeps an absent peer in mind for about ten minutes of default
	// steps. Entries and spares are probed for as long as they are down.
	clientProbes = 70
)

var errAllDown = fmt.Errorf("%w: every known node is down", ErrUnavailable)

// A contact is an entry or a spare.
type contact struct {
	addr  string
	alias string // the address that the node gives for itself
	down  bool
}

// A Client looks keys up in a ring that it is no member of. It is safe for
// concurrent use.
type Client struct {
	caller
	logger  *slog.Logger
	loops   *loop.Group // nil when manual
	entries int         // how many of the contacts are entries

	mu       sync.Mutex
	contacts []contact // the entries, then the spares
	up       []string  // the addresses of those that are up; replaced, never changed
	upFront  int       // how many of up are entries
	absent   absentees
	random   *rand.Rand
	steps    int
	reported bool // that the ring is unavailable
	closed   bool
}

// NewClient returns a client that takes its entries for alive. It makes no call.
func NewClient(cfg ClientConfig) (*Client, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	c := &Client{
		caller: caller{transport: cfg.Transport, clock: loop.ClockOrSystem(cfg.Clock), timeout: cmp.Or(cfg.Timeout, defaultTimeout)},
		logger: cmp.Or(cfg.Logger, slog.Default()),
		absent: absentees{maxProbes: clientProbes},
		random: newRandom(cfg.Seed, ID{}),
	}
	c.witness = c
	for _, addr := range distinct(cfg.Entries) {
		c.contacts = append(c.contacts, contact{addr: addr, alias: addr})
	}
	c.entries = len(c.contacts)
	c.listUp()
	if !cfg.Manual {
		c.loops = loop.NewGroup(c.clock)
		c.loops.Every(cmp.Or(cfg.Interval, defaultInterval), c.Step)
	}
	return c, nil
}

// Lookup is as [Node.Lookup]. It takes at most twice ClientConfig.Timeout to
// find that no entry or spare answers. From then on it fails at once, without
// a call, until a step finds one that does.
func (c *Client) Lookup(ctx context.Context, id ID, replicas int) (Route, error) {
	w := c.newWalk(id, replicas)
	return c.count(w.run(ctx, func() (reply, error) {
		addrs, err := c.startingPoints(id)
		if err != nil {
			return reply{}, err
		}
		return w.enter(ctx, addrs)
	}))
}

// startingPoints returns the contacts that are up. The first is chosen by the
// key, which spreads the load, and is an entry if any is up.
func (c *Client) startingPoints(id ID) ([]string, error) {
	c.mu.Lock()
	up, choices, closed := c.up, cmp.Or(c.upFront, len(c.up)), c.closed
	c.mu.Unlock()
	switch {
	case closed:
		return nil, coopcache.ErrClosed
	case len(up) == 0:
		return nil, errAllDown
	}
	if i := id.number().lo % uint64(choices); i > 0 {
		up = slices.Clone(up)
		up[0], up[i] = up[i], up[0]
	}
	return up, nil
}

// Available reports whether some entry or spare is taken for alive.
func (c *Client) Available() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.up) > 0 && !c.closed
}

// Suspect reports that a call of the user's own to addr failed. Lookups leave
// that node out until it answers a probe, which the next step sends.
func (c *Client) Suspect(addr string) { c.failed(addr, faultSuspected) }

// Step probes the entries and spares that are down, the other absent nodes
// that are due, and in turn one contact that is up, whose leaves may serve as
// spares. If that one fails, it probes them all.
//
// The client calls it every ClientConfig.Interval, unless Manual is set.
func (c *Client) Step(ctx context.Context) {
	addrs, checked := c.pickProbes()
	c.probe(ctx, addrs)
	c.mu.Lock()
	up := c.up
	c.mu.Unlock()
	if checked != "" && !slices.Contains(up, checked) {
		c.probe(ctx, up)
	}
	c.report()
}

func (c *Client) pickProbes() (addrs []string, checked string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, ""
	}
	addrs = c.absent.due(c.random)
	for _, k := range c.contacts {
		if k.down {
			addrs = append(addrs, k.addr)
		}
	}
	if len(c.up) > 0 {
		checked = c.up[c.steps%len(c.up)]
		addrs = append(addrs, checked)
	}
	c.steps++
	return distinct(addrs), checked
}

func (c *Client) probe(ctx context.Context, addrs []string) {
	head := (&request{op: opProbe, flags: flagLeaves}).encode()
	c.each(ctx, len(addrs), func(ctx context.Context, i int) {
		rep, _ := c.call(ctx, addrs[i], head, c.timeout)
		c.mu.Lock()
		defer c.mu.Unlock()
		// A few from each, so that one node's word does not fill the list.
		taken := 0
		for _, p := range rep.peers[:min(len(rep.peers), maxLeafSize)] {
			if absent, _ := c.absent.mentioned(p.Addr); !absent && taken < maxSpares/2 && c.addSpare(p.Addr) {
				taken++
			}
		}
	})
}

// report logs a change in availability.
func (c *Client) report() {
	c.mu.Lock()
	down, known := len(c.up) == 0, len(c.contacts)
	changed := down != c.reported && !c.closed
	c.reported = down
	c.mu.Unlock()
	if changed && down {
		c.logger.Warn("dht: no known node answers; lookups fail until one does", "known", known)
	} else if changed {
		c.logger.Info("dht: the ring answers again")
	}
}

// Stats returns the client's counts.
func (c *Client) Stats() Stats {
	s := c.stats()
	c.mu.Lock()
	defer c.mu.Unlock()
	s.Dropped = c.absent.dropped
	s.Peers = int64(len(c.up))
	s.Absent = int64(len(c.absent.list))
	return s
}

// Close stops the client. It leaves the transport open.
func (c *Client) Close() error {
	c.mu.Lock()
	c.closed = true
	c.mu.Unlock()
	if c.loops != nil {
		c.loops.Stop()
	}
	return nil
}

// listUp, setDown and addSpare need c.mu.

func (c *Client) listUp() {
	c.up, c.upFront = make([]string, 0, len(c.contacts)), 0
	for i, k := range c.contacts {
		if k.down {
			continue
		}
		c.up = append(c.up, k.addr)
		if i < c.entries {
			c.upFront++
		}
	}
}

func (c *Client) setDown(addr string, down bool) {
	for i := range c.contacts {
		if k := &c.contacts[i]; k.down != down && (k.addr == addr || k.alias == addr) {
			k.down = down
			c.listUp()
		}
	}
}

// addSpare takes addr if it is new, and there is room or a spare that is down.
func (c *Client) addSpare(addr string) bool {
	spares := c.contacts[c.entries:]
	if len(c.up)-c.upFront == maxSpares ||
		slices.ContainsFunc(c.contacts, func(k contact) bool { return k.addr == addr || k.alias == addr }) {
		return false
	}
	addr = strings.Clone(addr)
	if spare := (contact{addr: addr, alias: addr}); len(spares) < maxSpares {
		c.contacts = append(c.contacts, spare)
	} else {
		spares[slices.IndexFunc(spares, func(k contact) bool { return k.down })] = spare
	}
	c.listUp()
	return true
}

// A client is the witness of its own calls.

func (c *Client) answered(addr string, from Peer, s status) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.absent.remove(addr)
	c.setDown(addr, s == statusJoining)
	for i := range c.entries {
		if k := &c.contacts[i]; k.addr == addr && k.alias != from.Addr {
			k.alias = strings.Clone(from.Addr)
		}
	}
	if s != statusJoining {
		c.addSpare(addr)
	}
}

func (c *Client) failed(addr string, f fault) {
	if addr == "" || len(addr) > maxAddrSize {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.absent.add(addr, f)
	if f != faultUnclear {
		c.setDown(addr, true)
	}
}

// A client keeps no IDs, so none goes stale.
func (c *Client) replaced(Peer) {}

func (c *Client) shuns(addr string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, costly := c.absent.mentioned(addr)
	return costly
}
