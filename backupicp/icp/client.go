package icp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

const (
	maxSiblings = 64
	maxQueries  = 4096 // under way at once
)

// ClientConfig sets up a [Client]. Siblings is required.
type ClientConfig struct {
	// Siblings are 1 to 64 caches to ask. Their ICP names are resolved once.
	Siblings []Sibling

	// Timeout bounds the wait for replies to a query. The default is 250 ms.
	Timeout time.Duration

	// FetchTimeout bounds the wait for a sibling's response header after a hit.
	// The default is five seconds.
	FetchTimeout time.Duration

	// StallTimeout bounds each wait for more of that response's body, which the
	// sibling may still be getting from the origin. The default is a minute.
	StallTimeout time.Duration

	Clock  coopcache.Clock // the default is the system's
	Logger *slog.Logger    // hears of siblings that go down and come back; the default is slog.Default()
}

// ClientStats counts what a [Client] has done. Each request adds to one of the first five.
type ClientStats struct {
	Hits      int64 `json:"hits"`       // answered by a sibling
	FalseHits int64 `json:"false_hits"` // a sibling replied with a hit, and then did not deliver
	Misses    int64 `json:"misses"`
	Skipped   int64 `json:"skipped"` // not of a kind that siblings are asked about
	Shed      int64 `json:"shed"`    // not asked about, as 4,096 queries were under way

	Timeouts     int64 `json:"timeouts"`  // queries that gave up waiting for a sibling
	Malformed    int64 `json:"malformed"` // datagrams that were not replies
	SiblingsDown int64 `json:"siblings_down" metric:"gauge"`
}

// A Client asks siblings before the origin. It is safe for concurrent use.
type Client struct {
	cfg      ClientConfig
	siblings []*sibling
	running  sync.WaitGroup
	closed   chan struct{}
	closing  sync.Once

	mu      sync.Mutex
	queries map[uint32]*query

	hits, falseHits, misses, skipped, shed, timeouts, malformed atomic.Int64
}

// A query is a question that is waiting for its replies.
type query struct {
	url     string
	replied uint64     // bit i: sibling i has, so that the channel cannot fill
	replies chan reply // with room for one from each sibling
}

type reply struct {
	from        *sibling
	hit, denied bool
}

// NewClient returns a client. The siblings need not be running yet.
func NewClient(cfg ClientConfig) (*Client, error) {
	if err := cfg.check(); err != nil {
		return nil, fmt.Errorf("%w: icp: %w", coopcache.ErrConfig, err)
	}
	cfg.Timeout = cmp.Or(cfg.Timeout, 250*time.Millisecond)
	cfg.FetchTimeout = cmp.Or(cfg.FetchTimeout, 5*time.Second)
	cfg.StallTimeout = cmp.Or(cfg.StallTimeout, time.Minute)
	cfg.Clock = loop.ClockOrSystem(cfg.Clock)
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	c := &Client{cfg: cfg, closed: make(chan struct{}), queries: map[uint32]*query{}}
	for i, addrs := range cfg.Siblings {
		s, err := newSibling(i, addrs, &c.cfg)
		if err != nil {
			return nil, errors.Join(err, c.Close())
		}
		c.siblings = append(c.siblings, s)
		c.running.Go(func() { c.receive(s) })
	}
	return c, nil
}

func (cfg ClientConfig) check() error {
	if n := len(cfg.Siblings); n == 0 || n > maxSiblings {
		return fmt.Errorf("there are %d Siblings; want 1 to %d", n, maxSiblings)
	}
	if min(cfg.Timeout, cfg.FetchTimeout, cfg.StallTimeout) < 0 {
		return fmt.Errorf("the Timeout is %v, the FetchTimeout %v and the StallTimeout %v; want positive times, or 0 for the defaults", cfg.Timeout, cfg.FetchTimeout, cfg.StallTimeout)
	}
	for _, s := range cfg.Siblings {
		if !isHostPort(s.HTTP) || !isHostPort(s.ICP) {
			return fmt.Errorf("a sibling has the HTTP address %q and the ICP address %q; want host:port for each", s.HTTP, s.ICP)
		}
	}
	return nil
}

func (c *Client) receive(s *sibling) {
	buf := make([]byte, MaxMessageSize+1)
	for {
		n, err := s.conn.Read(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			continue // the network's report on an earlier query, which times out
		}
		if m, err := Decode(buf[:n]); err != nil || m.Op == OpQuery {
			c.malformed.Add(1)
		} else {
			c.deliver(s, m)
		}
	}
}

func (c *Client) deliver(s *sibling, m Message) {
	c.mu.Lock()
	q := c.queries[m.Number]
	if q != nil && q.replied&s.bit == 0 {
		q.replied |= s.bit
		q.replies <- reply{s, m.Op == OpHit && m.URL == q.url, m.Op == OpDenied}
	}
	c.mu.Unlock()
	s.heard(m.Number)
}

// begin gives a query a number that a forger of replies would have to guess.
func (c *Client) begin(q *query) (number uint32, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.queries) >= maxQueries {
		return 0, false
	}
	for number == 0 || c.queries[number] != nil {
		number = rand.Uint32()
	}
	c.queries[number] = q
	return number, true
}

func (c *Client) end(number uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.queries, number)
}

// locate returns the first sibling to reply with a hit. If there is none it counts why.
func (c *Client) locate(ctx context.Context, url string) *sibling {
	q := &query{url: url, replies: make(chan reply, len(c.siblings))}
	number, ok := c.begin(q)
	if !ok {
		c.shed.Add(1)
		return nil
	}
	defer c.end(number)
	datagram, err := Message{Op: OpQuery, Number: number, URL: url}.AppendBinary(nil)
	if err != nil {
		c.skipped.Add(1)
		return nil
	}
	var awaited []*sibling
	for _, s := range c.siblings {
		if s.send(number, datagram) {
			awaited = append(awaited, s)
		}
	}
	holder := c.await(ctx, q, awaited)
	if holder == nil {
		c.misses.Add(1)
	}
	return holder
}

func (c *Client) await(ctx context.Context, q *query, awaited []*sibling) *sibling {
	expired := make(chan struct{})
	defer c.cfg.Clock.AfterFunc(c.cfg.Timeout, func() { close(expired) }).Stop()
	for len(awaited) > 0 {
		select {
		case r := <-q.replies:
			i := slices.Index(awaited, r.from)
			if i < 0 {
				continue
			}
			r.from.prompt(r.denied)
			if r.hit {
				return r.from
			}
			awaited = slices.Delete(awaited, i, i+1)
		case <-expired:
			c.timeouts.Add(1)
			for _, s := range awaited {
				s.silent()
			}
			return nil
		case <-ctx.Done():
			return nil
		case <-c.closed:
			return nil
		}
	}
	return nil
}

// Stats returns the counts so far.
func (c *Client) Stats() ClientStats {
	stats := ClientStats{
		Hits: c.hits.Load(), FalseHits: c.falseHits.Load(), Misses: c.misses.Load(), Skipped: c.skipped.Load(),
		Shed: c.shed.Load(), Timeouts: c.timeouts.Load(), Malformed: c.malformed.Load(),
	}
	for _, s := range c.siblings {
		if s.down() {
			stats.SiblingsDown++
		}
	}
	return stats
}

// Close closes the client's sockets, but for those of bodies that are still
// being read. Later requests go straight to the origin.
func (c *Client) Close() (err error) {
	c.closing.Do(func() {
		close(c.closed)
		for _, s := range c.siblings {
			err = errors.Join(err, s.conn.Close())
			s.http.CloseIdleConnections()
		}
		c.running.Wait()
	})
	return err
}
