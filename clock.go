package coopcache

import "time"

// A Clock tells the time and runs timers. Wherever a Config has one, nil means
// [SystemClock]. Package cachetest has a clock that moves only when told to.
type Clock interface {
	Now() time.Time

	// AfterFunc calls f once d has passed, unless the timer is stopped first.
	// It never calls f before it returns, and f must not block.
	AfterFunc(d time.Duration, f func()) Timer
}

// A Timer is a pending call of [Clock.AfterFunc].
type Timer interface {
	// Stop cancels the call, and reports whether it was still pending.
	Stop() bool
}

// SystemClock is the clock of package time.
type SystemClock struct{}

// Now returns [time.Now].
func (SystemClock) Now() time.Time { return time.Now() }

// AfterFunc calls [time.AfterFunc].
func (SystemClock) AfterFunc(d time.Duration, f func()) Timer { return time.AfterFunc(d, f) }
