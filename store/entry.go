package store

import (
	"slices"
	"strings"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/intake"
	"github.com/coopcache/coopcache/store/policy"
)

// An entry is one object in memory. Readers hold no lock, so what they read of
// it never changes; a write makes a new entry.
type entry struct {
	policy.Entry
	value   []byte
	expires time.Time
	version uint64

	expiryIndex int32   // in the table's expiry heap
	backup      tierSet // the backup bits
}

// entryOverhead is the heap that an object takes beside its key and value: the
// entry (112 bytes), its place in the index (about 30) and in the expiry heap
// (10), and the default policy's ghost of an earlier object (up to 30).
const entryOverhead = 168

func newEntry(key string, obj coopcache.Object, size func(string, []byte) int64) *entry {
	e := &entry{value: obj.Value, expires: obj.Expires, version: obj.Version}
	if size != nil {
		e.Key, e.Size = key, max(size(key, obj.Value), 0)
		return e
	}
	e.Key, e.value = strings.Clone(key), intake.Trim(e.value)
	e.Size = entryOverhead + allocated(len(key)) + allocated(cap(e.value))
	return e
}

// allocated estimates the allocator's rounding: to 16 bytes for what is small,
// to whole pages above 32 KiB, and by a sixteenth on average in between.
func allocated(n int) int64 {
	switch size := int64(n); {
	case n <= 256:
		return (size + 15) &^ 15
	case n <= 32<<10:
		return size + size/16
	default:
		return (size + 8191) &^ 8191
	}
}

func (e *entry) object() coopcache.Object {
	// Clipping keeps a reader's append out of memory that other readers share.
	return coopcache.Object{Value: slices.Clip(e.value), Expires: e.expires, Version: e.version, Tier: coopcache.TierMemory}
}

// An expiryHeap orders the entries that have an expiry time, soonest first.
type expiryHeap []*entry

func (h expiryHeap) Len() int           { return len(h) }
func (h expiryHeap) Less(i, j int) bool { return h[i].expires.Before(h[j].expires) }

func (h expiryHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].expiryIndex, h[j].expiryIndex = int32(i), int32(j)
}

// Push and Pop take and give any because container/heap does.
func (h *expiryHeap) Push(x any) {
	e := x.(*entry)
	e.expiryIndex = int32(len(*h))
	*h = append(*h, e)
}

func (h *expiryHeap) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	return e
}
