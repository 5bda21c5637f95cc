package store

import (
	"container/heap"
	"fmt"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/pinned"
	"github.com/coopcache/coopcache/internal/ticks"
	"github.com/coopcache/coopcache/store/policy"
)

// A table is the bounded map of entries. Reading entries and calling expired need
// no lock; everything else runs under the Memory's.
type table struct {
	entries     *index
	clock       coopcache.Clock
	systemClock bool
	stopwatch   *ticks.Stopwatch // nil unless it can stand in for the clock

	policy   policy.Policy
	pins     pinned.Set[*entry] // the entries that the policy is not given
	roster   roster
	expiries expiryHeap
	maxBytes int64
	bytes    int64
}

func (t *table) expired(expires time.Time) bool {
	if expires.IsZero() || t.stopwatch != nil && t.stopwatch.SurelyBefore(expires) {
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
	// The old entry stays in the index until the new one overwrites it, so that a
	// reader finds one or the other.
	old := t.entries.get(e.Key)
	if old != nil {
		t.withdraw(old)
		t.release(old)
	}
	if pinned.Key(e.Key) && !t.expired(e.expires) {
		evicted = t.pin(e)
	}
	if !e.pinned && !t.admit(e) {
		if old != nil {
			t.entries.delete(e.Key)
			t.roster.remove(old)
		}
		return append(evicted, e)
	}
	for e.Size > t.maxBytes-t.bytes {
		evicted = append(evicted, t.evict())
	}
	if !e.pinned {
		t.policy.Add(&e.Entry)
	}
	if !e.expires.IsZero() {
		heap.Push(&t.expiries, e)
	}
	t.bytes += e.Size
	t.entries.set(e)
	if old != nil {
		t.roster.replace(old, e)
	} else {
		t.roster.add(e)
	}
	return evicted
}

// pin pins a new entry if the allowance lets it. The entries that it displaces go
// to the policy, and it returns those of them that are not admitted.
func (t *table) pin(e *entry) (evicted []*entry) {
	e.pinned = true
	for _, other := range t.pins.Add(e, e.Size, e.version, pinned.Allowance(t.maxBytes)) {
		switch {
		case other == e:
		case t.admit(other):
			t.policy.Add(&other.Entry)
		default:
			evicted = append(evicted, t.remove(other.Key))
		}
		other.pinned = false
	}
	return evicted
}

// withdraw takes an entry from the pins or the policy, whichever has it.
func (t *table) withdraw(e *entry) {
	if e.pinned {
		t.pins.Remove(e)
	} else {
		t.policy.Remove(&e.Entry)
	}
}

func (t *table) admit(e *entry) bool {
	if e.Size > t.maxBytes-t.pins.Bytes() || t.expired(e.expires) {
		return false
	}
	admitter, ok := t.policy.(policy.Admitter)
	return !ok || admitter.Admit(&e.Entry)
}

// evict removes an expired entry if there is one, and else the policy's choice.
func (t *table) evict() *entry {
	if e := t.expiries.soonest(); e != nil && t.expired(e.expires) {
		return t.remove(e.Key)
	}
	victim := t.policy.Evict()
	if victim == nil {
		panic(fmt.Sprintf("store: policy %T evicted nothing while it holds %d entries", t.policy, t.entries.len))
	}
	e := t.entries.delete(victim.Key)
	if e == nil || &e.Entry != victim {
		panic(fmt.Sprintf("store: policy %T evicted an entry for %q that the store does not hold", t.policy, victim.Key))
	}
	t.release(e)
	t.roster.remove(e)
	return e
}

// remove returns the entry that it removed, or nil.
func (t *table) remove(key string) *entry {
	e := t.entries.delete(key)
	if e != nil {
		t.withdraw(e)
		t.release(e)
		t.roster.remove(e)
	}
	return e
}

func (t *table) release(e *entry) {
	if !e.expires.IsZero() {
		heap.Remove(&t.expiries, int(e.expiryIndex))
	}
	t.bytes -= e.Size
}

// clear lets go of every entry. The table takes no more afterwards.
func (t *table) clear() {
	t.entries.clear()
	t.pins = pinned.Set[*entry]{}
	t.policy, t.roster, t.expiries, t.bytes = nil, roster{}, expiryHeap{}, 0
}
