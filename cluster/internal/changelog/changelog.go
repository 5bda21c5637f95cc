// Package changelog queues the objects that a member has filled, and that their
// other owners have yet to get.
package changelog

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/internal/pinned"
)

const (
	// Batch is the number of changes that are sent without waiting for the interval.
	Batch = 8

	maxKeys  = 1 << 16
	maxBytes = 8 << 20 // of keys, and as much again of values
	maxTries = 10
)

// A Log is the queue. Package local adds to it and removes from it under its own
// lock, so that no change outlasts a write of its key.
type Log struct {
	Full    loop.Signal // raised when the log should be sent early
	Dropped atomic.Int64

	run      *run.Run
	interval time.Duration

	mu                   sync.Mutex
	queue                []*Change
	byKey                map[string]*Change // also those being sent
	keyBytes, valueBytes int
	overflowed           bool
	calmUntil            time.Duration
}

// A Change keeps its object while there is room, because reading it back from the
// store would look like a hit to the eviction policy.
type Change struct {
	Key   string
	obj   *coopcache.Object
	tries int
}

// New returns an empty log that is sent at the given interval.
func New(r *run.Run, interval time.Duration) *Log {
	return &Log{Full: make(loop.Signal, 1), run: r, interval: interval, byKey: map[string]*Change{}}
}

// Add queues an object, unless there are no other owners.
func (l *Log) Add(key string, obj coopcache.Object) {
	if l.run.Copies == 1 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.remove(key)
	if len(l.queue) >= maxKeys || l.keyBytes >= maxBytes {
		l.Dropped.Add(1)
		l.overflowed = true
		return
	}
	c := &Change{Key: key}
	if l.valueBytes+len(obj.Value) <= maxBytes {
		c.obj, l.valueBytes = &obj, l.valueBytes+len(obj.Value)
	}
	l.byKey[key] = c
	l.enqueue(c)
	// Sending early bounds what a kill loses. After a failure it would use up the tries.
	early := (len(l.queue) >= Batch || pinned.Key(key)) && l.run.Now() >= l.calmUntil
	if early || len(l.queue) >= maxKeys/2 || l.keyBytes >= maxBytes/2 || l.valueBytes >= maxBytes/2 {
		l.Full.Raise()
	}
}

func (l *Log) enqueue(c *Change) { l.queue, l.keyBytes = append(l.queue, c), l.keyBytes+len(c.Key) }

// Remove drops the key's change.
func (l *Log) Remove(key string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.remove(key)
}

func (l *Log) remove(key string) {
	if c := l.byKey[key]; c != nil {
		if c.obj != nil {
			l.valueBytes -= len(c.obj.Value)
		}
		c.obj = nil
		delete(l.byKey, key)
	}
}

// Clear drops every change.
func (l *Log) Clear() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for key := range l.byKey {
		l.remove(key)
	}
}

// Object returns the object of the key's change, if the log has kept it.
func (l *Log) Object(key string) (coopcache.Object, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c := l.byKey[key]; c != nil && c.obj != nil {
		return *c.obj, true
	}
	return coopcache.Object{}, false
}

// Take empties the queue, and reports whether changes were dropped for want of room.
// Hand the changes back to Settle.
func (l *Log) Take() (changes []*Change, overflowed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	changes = slices.DeleteFunc(l.queue, func(c *Change) bool { return l.byKey[c.Key] != c })
	overflowed = l.overflowed
	l.queue, l.keyBytes, l.overflowed = nil, 0, false
	return changes, overflowed
}

// Settle ends a sending. A change that failed stays in the log for a few tries.
func (l *Log) Settle(changes []*Change, failed []bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, c := range changes {
		switch c.tries++; {
		case l.byKey[c.Key] != c:
		case !failed[i]:
			l.remove(c.Key)
		case c.tries < maxTries:
			l.enqueue(c)
			l.calmUntil = l.run.Now() + l.interval
		default:
			l.Dropped.Add(1)
			l.remove(c.Key)
		}
	}
}

// Len returns the number of changes that are yet to be sent.
func (l *Log) Len() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.byKey)
}
