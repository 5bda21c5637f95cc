// Package vclock is a clock that moves only when told to.
package vclock

import (
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
)

// A Clock is a [coopcache.Clock] that is safe for concurrent use.
type Clock struct {
	mu     sync.Mutex
	now    time.Time
	timers []*timer // by due time, then in the order that they were set
}

type timer struct {
	clock *Clock
	due   time.Time
	f     func()
}

// New returns a clock that stands at start.
func New(start time.Time) *Clock { return &Clock{now: start} }

// Now returns the time at which the clock stands.
func (c *Clock) Now() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.now
}

// AfterFunc has the Advance that passes d from now call f.
func (c *Clock) AfterFunc(d time.Duration, f func()) coopcache.Timer {
	c.mu.Lock()
	defer c.mu.Unlock()
	t := &timer{clock: c, due: c.now.Add(d), f: f}
	i := sort.Search(len(c.timers), func(i int) bool { return c.timers[i].due.After(t.due) })
	c.timers = slices.Insert(c.timers, i, t)
	return t
}

// Advance moves the clock on by d, and calls the timers that fall due, in
// order, on the caller's goroutine. The clock never moves back.
func (c *Clock) Advance(d time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	end := c.now.Add(max(d, 0))
	for len(c.timers) > 0 && !c.timers[0].due.After(end) {
		t := c.timers[0]
		c.timers = slices.Delete(c.timers, 0, 1)
		c.moveTo(t.due)
		c.callUnlocked(t.f)
	}
	c.moveTo(end)
}

func (c *Clock) moveTo(t time.Time) {
	if t.After(c.now) {
		c.now = t
	}
}

func (c *Clock) callUnlocked(f func()) {
	c.mu.Unlock()
	defer c.mu.Lock()
	f()
}

func (t *timer) Stop() bool {
	c := t.clock
	c.mu.Lock()
	defer c.mu.Unlock()
	i := slices.Index(c.timers, t)
	if i >= 0 {
		c.timers = slices.Delete(c.timers, i, i+1)
	}
	return i >= 0
}
