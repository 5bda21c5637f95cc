// Package version issues object versions from a hybrid logical clock.
package version

import (
	"math"
	"sync/atomic"
	"time"
)

// A Source issues versions that rise even when the clock stands still or steps
// back. They follow Unix nanoseconds, so they also rise across a restart. The
// zero value is ready, and safe for concurrent use.
type Source struct {
	last atomic.Uint64
}

// Next returns a version above all that s has issued or observed.
func (s *Source) Next(now time.Time) uint64 {
	wall := uint64(max(now.UnixNano(), 0))
	for {
		last := s.last.Load()
		next := max(last+1, wall)
		if s.last.CompareAndSwap(last, next) {
			return next
		}
	}
}

// Observe makes every later version higher than v. It ignores a v that no
// clock can have issued, which would bring the counter near to wrapping round.
func (s *Source) Observe(v uint64) {
	if v > math.MaxInt64 {
		return
	}
	for {
		last := s.last.Load()
		if v <= last || s.last.CompareAndSwap(last, v) {
			return
		}
	}
}
