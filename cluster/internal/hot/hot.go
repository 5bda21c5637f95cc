// Package hot holds hot copies: objects that a node has read from others. This is
// the local cache of the Tulip paper.
package hot

import (
	"container/list"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/run"
)

// Copies is an LRU list of them. It knows nothing of writes: package local adds and
// removes copies under its own lock, so that a write and the arrival of a copy cannot cross.
type Copies struct {
	Counts struct{ Hits, PrefetchHits atomic.Int64 }

	run      *run.Run
	maxBytes int64
	maxAge   time.Duration

	mu    sync.Mutex
	bytes int64
	byKey map[string]*list.Element

	// These hold *entry, newest first. Prefetched copies wait in unread, which
	// can take only a quarter of the room from copies that have been read.
	read, unread list.List
	unreadBytes  int64
}

type entry struct {
	key    string
	obj    coopcache.Object
	size   int64
	until  time.Duration
	unread bool
}

// New returns an empty list. With a maxBytes of 0 it takes nothing.
func New(r *run.Run, maxBytes int64, maxAge time.Duration) *Copies {
	return &Copies{run: r, maxBytes: maxBytes, maxAge: maxAge, byKey: map[string]*list.Element{}}
}

// Enabled reports whether there is room for any copy.
func (h *Copies) Enabled() bool { return h.maxBytes > 0 }

// Get returns the key's copy, if that is newer than stale.
func (h *Copies) Get(key string, stale uint64) (coopcache.Object, bool) {
	wall := h.run.Clock.Now()
	h.mu.Lock()
	defer h.mu.Unlock()
	e := h.byKey[key]
	if e == nil {
		return coopcache.Object{}, false
	}
	c := e.Value.(*entry)
	switch {
	case c.obj.Version <= stale || h.run.At(wall) >= c.until || c.obj.Expired(wall):
		h.remove(key)
		return coopcache.Object{}, false
	case c.unread:
		h.remove(key)
		c.unread = false
		h.add(c)
		h.Counts.PrefetchHits.Add(1)
	default:
		h.read.MoveToFront(e)
	}
	h.Counts.Hits.Add(1)
	return c.obj, true
}

// Weigh returns what an object would count for, and whether it is small enough to keep.
func (h *Copies) Weigh(key string, value []byte) (size int64, fits bool) {
	if !h.Enabled() {
		return 0, false
	}
	size = h.run.Size(key, value)
	return max(size, 1), size <= h.maxBytes/8
}

// Add keeps a copy that was asked for at ticket, and reports whether it was news.
// An unread one is prefetched.
func (h *Copies) Add(key string, obj coopcache.Object, size int64, ticket time.Duration, unread bool) bool {
	// Clipping keeps a reader's append out of memory that other readers share.
	obj.Value, obj.Tier = slices.Clip(obj.Value), coopcache.TierMemory
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.add(&entry{strings.Clone(key), obj, size, ticket + h.maxAge, unread})
}

func (h *Copies) add(c *entry) bool {
	if e := h.byKey[c.key]; e != nil {
		switch old := e.Value.(*entry); {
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
		h.remove(from.Back().Value.(*entry).key)
	}
	return true
}

// Remove drops the key's copy, unless its version is above upTo.
func (h *Copies) Remove(key string, upTo uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if e := h.byKey[key]; e != nil && e.Value.(*entry).obj.Version <= upTo {
		h.remove(key)
	}
}

func (h *Copies) remove(key string) {
	e := h.byKey[key]
	if e == nil {
		return
	}
	c := e.Value.(*entry)
	if c.unread {
		h.unread.Remove(e)
		h.unreadBytes -= c.size
	} else {
		h.read.Remove(e)
	}
	h.bytes -= c.size
	delete(h.byKey, key)
}

// Clear drops every copy.
func (h *Copies) Clear() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.read.Init()
	h.unread.Init()
	h.byKey, h.bytes, h.unreadBytes = map[string]*list.Element{}, 0, 0
}

// Size returns the number of copies, and what they count for.
func (h *Copies) Size() (objects, bytes int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return int64(len(h.byKey)), h.bytes
}
