package p2p

import (
	"context"
	"errors"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/internal/intake"
	"github.com/coopcache/coopcache/internal/loop"
)

// TierProxy is the tier of an object that came from a [Proxy]'s cache. One from
// another client has [coopcache.TierPeer].
const TierProxy coopcache.Tier = "proxy"

// Get returns the key's object from this client, another client or the proxy.
// It waits for no load. If nobody can be reached, that is a miss.
func (c *Client) Get(ctx context.Context, key string) (coopcache.Object, error) {
	if c.closed.Load() {
		return coopcache.Object{}, coopcache.ErrClosed
	}
	if len(key) > coopcache.MaxKeySize {
		return coopcache.Object{}, coopcache.ErrNotFound
	}
	id := c.wanted(key)
	if obj, ok := c.local(key, 0); ok {
		return obj, nil
	}
	s := c.newSearch(key, id, 0, 0)
	got, ok := s.run(ctx)
	if !ok {
		if err := ctx.Err(); err != nil {
			return coopcache.Object{}, err
		}
		return coopcache.Object{}, coopcache.ErrNotFound
	}
	c.copies.keep(key, id, got.item, got.keeper)
	c.tellNeighbors(id, got.version)
	return got.object(got.tier), nil
}

// Fetch returns the key's object, and loads it if nobody has it. See [coopcache.Cache].
func (c *Client) Fetch(ctx context.Context, key string, load coopcache.Loader) (coopcache.Object, error) {
	return c.Refresh(ctx, key, 0, load)
}

// Refresh is Fetch for which any version up to stale is a miss.
func (c *Client) Refresh(ctx context.Context, key string, stale uint64, load coopcache.Loader) (coopcache.Object, error) {
	if err := coopcache.CheckSize(key, nil); err != nil {
		return coopcache.Object{}, err
	}
	id := c.wanted(key)
	for {
		if obj, ok := c.local(key, stale); ok {
			return obj, nil
		}
		if err := ctx.Err(); err != nil {
			return coopcache.Object{}, err
		}
		f, leads := c.copies.board(key)
		if f == nil {
			return coopcache.Object{}, coopcache.ErrClosed
		}
		if leads {
			return c.lead(ctx, c.newSearch(key, id, stale, flagLoad), f, load)
		}
		select {
		case <-f.done:
		case <-ctx.Done():
			return coopcache.Object{}, ctx.Err()
		}
		switch {
		case f.verdict == private:
			obj, _, err := c.load(ctx, key, load)
			return obj, err
		case f.verdict == answered && (f.err != nil || f.obj.Version > stale || f.obj.Tier == coopcache.TierOrigin):
			return f.obj, f.err
		}
	}
}

// wanted counts a request of this client's own.
func (c *Client) wanted(key string) dht.ID {
	id := dht.Hash(key)
	c.locator.saw(id, "")
	return id
}

func (c *Client) local(key string, stale uint64) (coopcache.Object, bool) {
	it, ok := c.copies.get(key, stale)
	if ok {
		c.counts.localHits.Add(1)
	}
	return it.object(coopcache.TierMemory), ok
}

// lead is the work of the caller that began a flight.
func (c *Client) lead(ctx context.Context, s *search, f *flight, load coopcache.Loader) (coopcache.Object, error) {
	key := s.q.key
	// These do nothing after a load that was stored. They cover cancellation, a panic and runtime.Goexit.
	defer c.copies.end(key, f, outcome{})
	defer s.giveUpLease()

	// An earlier flight may have landed since the caller looked.
	if obj, ok := c.local(key, s.q.stale); ok {
		return obj, nil
	}
	if got, ok := s.run(ctx); ok {
		c.land(s, f, got)
		return got.object(got.tier), nil
	}
	if err := ctx.Err(); err != nil {
		return coopcache.Object{}, err
	}

	s.beginLoad()
	f.loading.Store(s.lease.version)
	obj, shared, err := c.load(ctx, key, load)
	switch {
	case err != nil && loop.Ended(ctx):
	case err != nil:
		c.copies.end(key, f, outcome{verdict: answered, err: err})
	case !shared:
		c.copies.end(key, f, outcome{verdict: private})
	case c.copies.flight(key) == f:
		if got, ok := s.fill(ctx, obj); ok && c.land(s, f, got) {
			obj = got.object(got.tier)
		}
	}
	return obj, err
}

func (c *Client) land(s *search, f *flight, got found) bool {
	landed := c.copies.land(s.q.key, s.q.id, f, got)
	if landed {
		c.tellNeighbors(s.q.id, got.version)
	}
	return landed
}

// load runs a loader, and marks its object as fresh from the origin and not stored.
func (c *Client) load(ctx context.Context, key string, load coopcache.Loader) (obj coopcache.Object, shared bool, err error) {
	c.counts.loads.Add(1)
	obj, err = intake.Load(ctx, key, load)
	if errors.Is(err, coopcache.ErrPrivate) {
		return obj, false, nil
	}
	return obj, err == nil, err
}

// tellNeighbors starts the search histories. A client learns only from those
// that contact it, so without this nobody would ever contact anybody.
func (c *Client) tellNeighbors(id dht.ID, version uint64) {
	if c.cfg.Scheme == History && c.from != "" {
		for _, p := range c.ring.Neighbors(c.ring.Self().ID, c.cfg.Neighbors) {
			c.outbox.add(p.Addr, notice{noticeHas, id, c.from, version})
		}
	}
}
