package store

import (
	"strings"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/intake"
	"github.com/coopcache/coopcache/store/policy"
)

// An entry is one object in memory. Readers hold no lock, so its object
// never changes; a write makes a new entry.
type entry struct {
	policy.Entry
	expires time.Time
	version uint64

	// The value. As a slice it would push the entry into the next size class.
	data   *byte
	length uint32

	read atomic.Bool // since the tiers were last told; kept only if a tier is a UseMarker

	place       uint32  // in the table's roster
	expiryIndex uint32  // in the table's expiry heap
	backup      tierSet // the backup bits
	pinned      bool    // in the table's pins, and so not in its policy
}

// entryOverhead is the heap that an object takes beside its key and value: the
// entry (112 bytes), its place in the index (about 30), the roster (8) and the
// expiry heap (8), and the default policy's ghost of an earlier object (up to 30).
const entryOverhead = 176

func newEntry(key string, obj coopcache.Object, size func(string, []byte) int64) *entry {
	e, value := &entry{expires: obj.Expires, version: obj.Version}, obj.Value
	if size != nil {
		e.Key, e.Size = key, max(size(key, value), 0)
	} else {
		e.Key, value = strings.Clone(key), intake.Trim(value)
		e.Size = entryOverhead + allocated(len(key)) + allocated(cap(value))
	}
	e.data, e.length = unsafe.SliceData(value), uint32(len(value))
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

func (e *entry) object() (obj coopcache.Object) {
	e.copyTo(&obj)
	return obj
}

// copyTo fills a result in place, which spares a hit two copies of it.
func (e *entry) copyTo(obj *coopcache.Object) {
	// The value has no spare capacity, which keeps a reader's append out of memory that other readers share.
	obj.Value, obj.Expires, obj.Version, obj.Tier = unsafe.Slice(e.data, e.length), e.expires, e.version, coopcache.TierMemory
}

func (e *entry) info() coopcache.Info {
	return coopcache.Info{Key: e.Key, Version: e.version, Expires: e.expires, Size: int(e.length)}
}
