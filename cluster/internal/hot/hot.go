// Package hot holds hot copies: objects that a node has read from others. This is
// the local cache of the Tulip paper.
package hot

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/internal/pinned"
)

const (
	maxPinnedBytes = 8 << 20 // beside the bound on other copies
	maxSpared      = 1 << 12 // in one eviction
)

// Copies evicts nearly as the paper's LRU list does, but a hit takes no lock: it only
// marks its copy, and a marked copy whose turn has come goes round again.
//
// It knows nothing of writes. Package local adds and removes copies under its own
// lock, so that a write and the arrival of a copy cannot cross.
type Copies struct {
	PrefetchHits atomic.Int64

	run      *run.Run
	maxBytes int64
	maxAge   time.Duration
	table    table

	mu     sync.Mutex
	queues [classes]queue
}

// A class is the queue that a copy is in.
type class = uint32

const (
	read   class = iota
	unread       // prefetched; these can take only a quarter of the room from the read ones
	kept         // of a pinned key
	classes
)

// What a hit needs comes first, to share a cache line.
type entry struct {
	hash  uint64
	key   string
	until run.Moment
	class atomic.Uint32
	used  atomic.Bool
	obj   coopcache.Object
	next  atomic.Pointer[entry]

	size         int64
	newer, older *entry
}

type queue struct {
	newest, oldest *entry
	bytes          int64
}

func (q *queue) push(e *entry) {
	if e.newer, e.older = nil, q.newest; q.newest == nil {
		q.oldest = e
	} else {
		q.newest.newer = e
	}
	q.newest, q.bytes = e, q.bytes+e.size
}

func (q *queue) remove(e *entry) {
	if e.newer == nil {
		q.newest = e.older
	} else {
		e.newer.older = e.older
	}
	if e.older == nil {
		q.oldest = e.newer
	} else {
		e.older.newer = e.newer
	}
	q.bytes -= e.size
}

// New returns an empty set. With a maxBytes of 0 it takes only pinned keys, and in a client nothing.
func New(r *run.Run, maxBytes int64, maxAge time.Duration) *Copies {
	return &Copies{run: r, maxBytes: maxBytes, maxAge: maxAge}
}

// Enabled reports whether there is room for ordinary copies.
func (h *Copies) Enabled() bool { return h.maxBytes > 0 }

// Takes reports whether key may have a copy.
func (h *Copies) Takes(key string) bool { return h.maxBytes > 0 || !h.run.Client && pinned.Key(key) }

// Get returns the key's copy, if that is newer than stale. The hash is the key's XXH3.
// The time is no later than atMost. The object must not be changed.
func (h *Copies) Get(key string, hash, stale uint64, atMost time.Duration) *coopcache.Object {
	e := h.table.find(key, hash)
	switch {
	case e == nil:
		return nil
	case e.obj.Version <= stale || atMost >= e.until.Load() && h.run.Now() >= e.until.Load():
		h.Remove(key, e.obj.Version)
		return nil
	case e.class.Load() == unread:
		h.promote(e)
	case !e.used.Load(): // so that readers of one copy share its cache line
		e.used.Store(true)
	}
	return &e.obj
}

func (h *Copies) promote(e *entry) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.table.find(e.key, e.hash) == e && e.class.CompareAndSwap(unread, read) {
		h.queues[unread].remove(e)
		h.queues[read].push(e)
		h.PrefetchHits.Add(1)
	}
}

// Weigh returns what an object would count for, and whether it is small enough to keep.
func (h *Copies) Weigh(key string, value []byte) (size int64, fits bool) {
	if !h.Takes(key) {
		return 0, false
	}
	size, room := h.run.Size(key, value), h.maxBytes
	if pinned.Key(key) {
		room = maxPinnedBytes
	}
	return max(size, 1), size <= room/8
}

// Add keeps a copy that was asked for at ticket, and reports whether it was news.
func (h *Copies) Add(key string, obj coopcache.Object, size int64, ticket time.Duration, prefetched bool) bool {
	// Clipping keeps a reader's append out of memory that other readers share.
	obj.Value, obj.Tier = slices.Clip(obj.Value), coopcache.TierMemory
	e, until := &entry{hash: xxh3.HashString(key), key: strings.Clone(key), obj: obj, size: size}, ticket+h.maxAge
	if !obj.Expires.IsZero() { // so that a hit reads one clock
		wall := h.run.Clock.Now()
		until = min(until, h.run.At(wall)+min(max(obj.Expires.Sub(wall), 0), h.maxAge))
	}
	e.until.Store(until)
	if pinned.Key(key) {
		e.class.Store(kept)
	} else if prefetched {
		e.class.Store(unread)
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	switch old := h.table.find(key, e.hash); {
	case old == nil:
	case old.obj.Version > obj.Version:
		return false
	case old.obj.Version == obj.Version && prefetched:
		old.until.Store(max(old.until.Load(), until))
		return false
	default:
		h.remove(old)
	}
	h.table.insert(e)
	h.queues[e.class.Load()].push(e)
	h.evict(e)
	return true
}

// evict makes room, but not at the cost of the copy that has just come.
func (h *Copies) evict(newcomer *entry) {
	for h.queues[kept].bytes > maxPinnedBytes {
		h.remove(h.queues[kept].oldest)
	}
	for spared := 0; h.queues[read].bytes+h.queues[unread].bytes > h.maxBytes; {
		q := &h.queues[read]
		if h.queues[unread].bytes > h.maxBytes/4 {
			q = &h.queues[unread]
		}
		if e := q.oldest; spared < maxSpared && (e.used.Swap(false) || e == newcomer) {
			q.remove(e)
			q.push(e)
			spared++
		} else {
			h.remove(e)
		}
	}
}

// Remove drops the key's copy, unless its version is above upTo.
func (h *Copies) Remove(key string, upTo uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if e := h.table.find(key, xxh3.HashString(key)); e != nil && e.obj.Version <= upTo {
		h.remove(e)
	}
}

func (h *Copies) remove(e *entry) {
	h.table.remove(e)
	h.queues[e.class.Load()].remove(e)
}

// Clear drops every copy.
func (h *Copies) Clear() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.table.clear()
	h.queues = [classes]queue{}
}

// Size returns the number of copies, and what they count for.
func (h *Copies) Size() (objects, bytes int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return int64(h.table.len), h.queues[read].bytes + h.queues[unread].bytes + h.queues[kept].bytes
}
