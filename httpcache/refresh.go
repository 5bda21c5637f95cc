package httpcache

import (
	"context"
	"sync"
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/internal/loop"
)

const (
	maxRefreshes   = 256 // background revalidations at one time
	refreshTimeout = time.Minute
)

// refreshes are the keys that are being revalidated in the background.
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

// refresh has the response in the slot revalidated, with no client waiting (RFC 5861 §3).
func (x *exchange) refresh() {
	c := x.c
	began, full := c.refreshes.begin(x.s.key)
	if full {
		c.pool.Counts.RefreshesDropped.Add(1)
	}
	if !began {
		return
	}
	x.q.visit()
	q, s := x.q, x.s
	q.r, q.background = rfc.WholeBodyRequest(q.r), true
	q.directives = rfc.RequestDirectives{StaleIfError: rfc.Delta{Set: true, Value: rfc.MaxDelta}}
	x.outlasted = true
	if q.next.Visit.Bound() { // the reply may need the handler first, for a lost chunk
		x.afterwards = func() { c.startRefresh(q, s) }
	} else {
		c.startRefresh(q, s)
	}
}

func (c *Cache) startRefresh(q request, s slot) {
	ctx, cancel := loop.WithTimeout(context.WithoutCancel(q.r.Context()), c.pool.Clock, refreshTimeout)
	end := func() {
		cancel()
		c.refreshes.end(s.key)
	}
	q.r = q.r.WithContext(ctx)
	err := q.next.Visit.Go(c.pool, cancel, func() {
		defer end()
		if c.fetchUnread(q, s) == outcomeMismatch {
			s.usable = false
			c.fetchUnread(q, s)
		}
	})
	if err != nil {
		end()
	}
}

// fetchUnread fetches for the store alone, unless another request does.
func (c *Cache) fetchUnread(q request, s slot) outcomeKind {
	lease, _, _ := c.store.Acquire(q.r.Context(), s.key, s.version, c.cfg.CollapseTimeout)
	if lease == nil {
		return outcomeFailed
	}
	o := c.fetch(q, s, lease)
	o.discard()
	return o.kind
}
