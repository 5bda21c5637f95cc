package httpcache

import (
	"context"
	"errors"
	"sync"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/internal/loop"
)

// maxRefreshes is how many background fetches run at one time.
const maxRefreshes = 256

// refreshes are the keys that are being fetched in the background.
type refreshes struct {
	mu   sync.Mutex
	keys map[string]bool
}

// begin notes a key, unless it is there already or the table is full.
func (r *refreshes) begin(key string) (began, full bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.keys[key] || len(r.keys) >= maxRefreshes {
		return false, !r.keys[key]
	}
	if r.keys == nil {
		r.keys = map[string]bool{}
	}
	r.keys[key] = true
	return true, false
}

func (r *refreshes) end(key string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.keys, key)
}

// refresh has the slot's whole response fetched with no client waiting: one that
// is stale (RFC 5861 §3), or one of which the origin has sent only a range.
func (x *exchange) refresh() {
	c, key := x.c, x.s.key
	probe, ask := c.health.Ask(x.q.server(), key, rfc.Erring, c.pool.Clock.Now())
	if !ask {
		return
	}
	began, full := c.refreshes.begin(key)
	if full {
		c.pool.Counts.RefreshesDropped.Add(1)
	}
	if !began {
		probe.End()
		return
	}
	x.q.visit()
	q, s := x.q, x.s
	q.r, q.background = rfc.WholeBodyRequest(q.r), true
	q.directives = rfc.RequestDirectives{StaleIfError: rfc.Delta{Set: true, Value: rfc.MaxDelta}}
	start := func() {
		ctx, cancel := loop.WithTimeout(context.WithoutCancel(q.r.Context()), c.pool.Clock, c.cfg.BodyTimeout)
		end := func() {
			cancel()
			c.refreshes.end(key)
			probe.End()
		}
		q.r = q.r.WithContext(ctx)
		if q.next.Visit.Go(c.pool, cancel, func() { defer end(); c.fetchUnread(q, s) }) != nil {
			end()
		}
	}
	if q.next.Visit.Bound() && !q.split() { // the reply may need the handler first
		x.outlasted, x.afterwards = true, start
	} else {
		start()
	}
}

// fetchUnread fetches for the store alone, unless another request does.
func (c *Cache) fetchUnread(q request, s slot) {
	for range maxWaits {
		lease, _, err := c.store.Acquire(q.r.Context(), s.key, s.version, c.cfg.CollapseTimeout)
		if lease == nil {
			if s.usable || !errors.Is(err, coopcache.ErrNotFound) {
				return
			}
			continue // the holder has fetched another range for itself
		}
		o := c.newFetch(q, s, lease).run()
		if o.discard(); o.kind != outcomeMismatch {
			return
		}
		s.usable = false
	}
}
