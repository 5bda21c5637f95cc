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

// refresh revalidates the response in s, with no client waiting (RFC 5861 §3).
func (c *Cache) refresh(q request, s slot) {
	began, full := c.refreshes.begin(s.key)
	if full {
		c.pool.Counts.RefreshesDropped.Add(1)
	}
	if !began {
		return
	}
	ctx, cancel := loop.WithTimeout(context.WithoutCancel(q.r.Context()), c.pool.Clock, refreshTimeout)
	end := func() {
		cancel()
		c.refreshes.end(s.key)
	}
	q.r, q.lent = rfc.WholeBodyRequest(q.r).WithContext(ctx), nil
	q.directives = rfc.RequestDirectives{StaleIfError: rfc.Delta{Set: true, Value: rfc.MaxDelta}}
	started := c.pool.Go(func() {
		defer end()
		if c.fetchUnread(q, s) == outcomeMismatch {
			s.usable = false
			c.fetchUnread(q, s)
		}
	})
	if !started {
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
