// Package ticks tells cheaply that very little time has passed.
//
// Reading the system's clock costs as much as a cache lookup, and makes the processor
// finish all earlier work first. The processor's own counter costs a third of that, and
// overlaps with other work. Its rate is unknown here, so it never tells the time: it
// only shows that the last reading of the clock is still good to within [Slack].
package ticks

import (
	"sync/atomic"
	"time"
)

const (
	// Slack is what a [Stopwatch] may be ahead of the clock.
	Slack = 5 * time.Millisecond

	// freshTicks take under Slack on any counter of more than 210 MHz. The slowest run at 800.
	freshTicks = 1 << 20
)

// A Stopwatch bounds the time since its start from above.
type Stopwatch struct {
	start time.Time
	_     [64]byte // so that a new reading disturbs no neighbour's readers

	// The clock is read after the counter, and stored before it. So whoever finds
	// a count here then finds a time that was read after that count, or a later one.
	elapsed atomic.Int64
	count   atomic.Uint64
	ahead   atomic.Int64 // how far the time of day has been set forward since the start
	_       [40]byte
}

// Since returns a stopwatch from a time of the system's clock. It returns nil if the
// processor has no counter that runs at all times, or if the clock is a test's fake one.
func Since(start time.Time) *Stopwatch {
	if monotonic := start != start.Round(0); !monotonic || !steady() {
		return nil
	}
	s := &Stopwatch{start: start}
	s.read(counter())
	return s
}

// AtMost returns a time from that since the start to Slack more.
func (s *Stopwatch) AtMost() time.Duration {
	now := counter()
	if now-s.count.Load() < freshTicks { // a counter that went back is far ahead
		return time.Duration(s.elapsed.Load()) + Slack
	}
	return s.read(now)
}

// SurelyBefore reports whether t is yet to come. It may be wrong only by saying no.
func (s *Stopwatch) SurelyBefore(t time.Time) bool {
	return s.start.Add(s.AtMost() + time.Duration(s.ahead.Load())).Before(t)
}

func (s *Stopwatch) read(count uint64) time.Duration {
	now := time.Now()
	elapsed := now.Sub(s.start)
	s.ahead.Store(int64(max(now.Round(0).Sub(s.start)-elapsed, 0)))
	for last := s.elapsed.Load(); last < int64(elapsed) && !s.elapsed.CompareAndSwap(last, int64(elapsed)); {
		last = s.elapsed.Load()
	}
	s.count.Store(count)
	return elapsed
}
