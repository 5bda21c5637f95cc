package cluster

import (
	"container/list"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/coopcache/coopcache"
)

// hotCopies is the paper's local cache, an LRU list. It is under Node.mu, so that
// a write and the arrival of a copy cannot cross.
type hotCopies struct {
	maxBytes, bytes int64
	byKey           map[string]*list.Element

	// These hold *hotCopy, newest first. Prefetched copies wait in unread, which
	// can take only a quarter of the room from copies that have been read.
	read, unread list.List
	unreadBytes  int64
}

type hotCopy struct {
	key    string
	obj    coopcache.Object
	size   int64
	until  time.Duration
	unread bool
}

// add reports whether c was news.
func (h *hotCopies) add(c *hotCopy) bool {
	if e := h.byKey[c.key]; e != nil {
		switch old := e.Value.(*hotCopy); {
		case old.obj.Version > c.obj.Version:
			return false
		case old.obj.Version == c.obj.Version && c.unread:
			old.until = max(old.until, c.until)
			return false
		}
	}
	h.remove(c.key)
	if c.unread {
		h.byKey[c.key], h.unreadBytes = h.unread.PushFront(c), h.unreadBytes+c.size
	} else {
		h.byKey[c.key] = h.read.PushFront(c)
	}
	for h.bytes += c.size; h.bytes > h.maxBytes; {
		from := &h.read
		if h.unreadBytes > h.maxBytes/4 {
			from = &h.unread
		}
		h.remove(from.Back().Value.(*hotCopy).key)
	}
	return true
}

// touch notes a read of e, and reports whether it is the first of a prefetched copy.
func (h *hotCopies) touch(e *list.Element) bool {
	c := e.Value.(*hotCopy)
	if !c.unread {
		h.read.MoveToFront(e)
		return false
	}
	h.remove(c.key)
	c.unread = false
	return h.add(c)
}

func (h *hotCopies) remove(key string) {
	e := h.byKey[key]
	if e == nil {
		return
	}
	c := e.Value.(*hotCopy)
	if c.unread {
		h.unread.Remove(e)
		h.unreadBytes -= c.size
	} else {
		h.read.Remove(e)
	}
	h.bytes -= c.size
	delete(h.byKey, key)
}

func (h *hotCopies) clear() {
	h.read.Init()
	h.unread.Init()
	h.byKey, h.bytes, h.unreadBytes = map[string]*list.Element{}, 0, 0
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
	if n.hot.touch(e) {
		n.stats.prefetchHits.Add(1)
	}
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

// keepHot keeps a copy that a peer vouched for after ticket, and reports whether it was news.
func (n *Node) keepHot(key string, h held, ticket time.Duration, unread bool) bool {
	if n.cfg.MaxHotBytes == 0 {
		return false
	}
	size := n.cfg.size(key, h.obj.Value)
	if size > n.cfg.MaxHotBytes/8 {
		return false
	}
	// Clipping keeps a reader's append out of memory that other readers share.
	h.obj.Value, h.obj.Tier = slices.Clip(h.obj.Value), coopcache.TierMemory
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.journal.admits(key, h.mark, ticket) &&
		n.hot.add(&hotCopy{strings.Clone(key), h.obj, max(size, 1), ticket + n.cfg.MaxHotAge, unread})
}
