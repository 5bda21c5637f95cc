package cachetest

import (
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vclock"
)

// A Clock is a [coopcache.Clock] that moves only when told to. It is safe for concurrent use.
type Clock struct{ clock *vclock.Clock }

// NewClock returns a clock that stands at the start of the year 2000, UTC.
func NewClock() *Clock {
	return &Clock{vclock.New(time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC))}
}

// Now returns the time at which the clock stands.
func (c *Clock) Now() time.Time { return c.clock.Now() }

// AfterFunc has the Advance that passes d from now call f.
func (c *Clock) AfterFunc(d time.Duration, f func()) coopcache.Timer { return c.clock.AfterFunc(d, f) }

// Advance moves the clock on by d, and calls the timers that fall due, in order,
// on the caller's goroutine. The clock never moves back.
func (c *Clock) Advance(d time.Duration) { c.clock.Advance(d) }
