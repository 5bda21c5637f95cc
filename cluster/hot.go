package cluster

import (
	"container/list"
	"context"
	"strings"
	"time"

	"github.com/coopcache/coopcache"
)

// hotCopies is the paper's local cache, an LRU list. It is under Node.mu, so that
// a write and the arrival of a copy cannot cross.
type hotCopies struct {
	maxBytes, bytes int64
	order           list.List // of *hotCopy, most recently used first
	byKey           map[string]*list.Element
}

type hotCopy struct {
	key   string
	obj   coopcache.Object
	size  int64
	until time.Duration
}

func (h *hotCopies) add(c *hotCopy) {
	if e := h.byKey[c.key]; e != nil && e.Value.(*hotCopy).obj.Version > c.obj.Version {
		return
	}
	h.remove(c.key)
	h.byKey[c.key] = h.order.PushFront(c)
	for h.bytes += c.size; h.bytes > h.maxBytes; {
		h.remove(h.order.Back().Value.(*hotCopy).key)
	}
}

func (h *hotCopies) remove(key string) {
	if e := h.byKey[key]; e != nil {
		h.bytes -= h.order.Remove(e).(*hotCopy).size
		delete(h.byKey, key)
	}
}

func (h *hotCopies) clear() {
	h.order.Init()
	h.byKey, h.bytes = map[string]*list.Element{}, 0
}

// readHot returns the key's hot copy, if that is newer than stale.
func (n *Node) readHot(ctx context.Context, key string, stale uint64) (coopcache.Object, bool) {
	if n.cfg.MaxHotBytes == 0 {
		return coopcache.Object{}, false
	}
	wall := n.cfg.Clock.Now()
	now := wall.Sub(n.start)
	if now >= n.vouchedUntil.load() && !n.vouch(ctx) {
		return coopcache.Object{}, false
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	e := n.hot.byKey[key]
	if e == nil {
		return coopcache.Object{}, false
	}
	c := e.Value.(*hotCopy)
	if c.obj.Version <= stale || now >= c.until || c.obj.Expired(wall) {
		n.hot.remove(key)
		return coopcache.Object{}, false
	}
	n.hot.order.MoveToFront(e)
	n.stats.hotHits.Add(1)
	return c.obj, true
}

func (n *Node) dropHot(key string, stale uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if e := n.hot.byKey[key]; e != nil && e.Value.(*hotCopy).obj.Version <= stale {
		n.hot.remove(key)
	}
}

// keepHot keeps a copy that a peer vouched for after ticket.
func (n *Node) keepHot(key string, h held, ticket time.Duration) {
	if n.cfg.MaxHotBytes == 0 {
		return
	}
	size := n.cfg.size(key, h.obj.Value)
	if size > n.cfg.MaxHotBytes/8 {
		return
	}
	h.obj.Tier = coopcache.TierMemory
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.journal.admits(key, h.mark, ticket) {
		n.hot.add(&hotCopy{strings.Clone(key), h.obj, max(size, 1), ticket + n.cfg.MaxHotAge})
	}
}
