package store

import (
	"container/heap"
	"fmt"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store/policy"
)

// A table is the bounded map of entries. Loading from entries and expired need
// no lock; everything else runs under the Memory's.
type table struct {
	entries     *xsync.Map[string, *entry]
	clock       coopcache.Clock
	systemClock bool

	policy   policy.Policy
	expiries expiryHeap
	maxBytes int64
	bytes    int64
	objects  int64
}

func (t *table) expired(expires time.Time) bool {
	if expires.IsZero() {
		return false
	}
	if t.systemClock {
		return time.Until(expires) <= 0 // reads one of the system's clocks where Now reads two
	}
	return !t.clock.Now().Before(expires)
}

// insert replaces the entry of e's key. It returns what had to go to make room,
// or e itself if e is not admitted.
func (t *table) insert(e *entry) (evicted []*entry) {
	// The old entry stays in the map until the new one overwrites it, so that a
	// reader finds one or the other.
	if old, ok := t.entries.Load(e.Key); ok {
		t.policy.Remove(&old.Entry)
		t.release(old)
	}
	if !t.admit(e) {
		t.entries.Delete(e.Key)
		return []*entry{e}
	}
	for e.Size > t.maxBytes-t.bytes {
		evicted = append(evicted, t.evict())
	}
	t.policy.Add(&e.Entry)
	if !e.expires.IsZero() {
		heap.Push(&t.expiries, e)
	}
	t.bytes += e.Size
	t.objects++
	t.entries.Store(e.Key, e)
	return evicted
}

func (t *table) admit(e *entry) bool {
	if e.Size > t.maxBytes || t.expired(e.expires) {
		return false
	}
	admitter, ok := t.policy.(policy.Admitter)
	return !ok || admitter.Admit(&e.Entry)
}

// evict removes an expired entry if there is one, and else the policy's choice.
func (t *table) evict() *entry {
	if len(t.expiries) > 0 && t.expired(t.expiries[0].expires) {
		return t.remove(t.expiries[0].Key)
	}
	victim := t.policy.Evict()
	if victim == nil {
		panic(fmt.Sprintf("store: policy %T evicted nothing while it holds %d entries", t.policy, t.objects))
	}
	e, ok := t.entries.Load(victim.Key)
	if !ok || &e.Entry != victim {
		panic(fmt.Sprintf("store: policy %T evicted an entry for %q that the store does not hold", t.policy, victim.Key))
	}
	t.entries.Delete(e.Key)
	t.release(e)
	return e
}

// remove returns the entry that it removed, or nil.
func (t *table) remove(key string) *entry {
	e, ok := t.entries.LoadAndDelete(key)
	if ok {
		t.policy.Remove(&e.Entry)
		t.release(e)
	}
	return e
}

func (t *table) release(e *entry) {
	if !e.expires.IsZero() {
		heap.Remove(&t.expiries, int(e.expiryIndex))
	}
	t.bytes -= e.Size
	t.objects--
}

// clear lets go of every entry. The table takes no more afterwards.
func (t *table) clear() {
	t.entries.Clear()
	t.policy, t.expiries, t.bytes, t.objects = nil, nil, 0, 0
}
