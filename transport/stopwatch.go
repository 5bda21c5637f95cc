package transport

import (
	"context"
	"math"
	"sync/atomic"
	"time"
)

// A Stopwatch adds up the modelled time of the calls made on a sequential
// [Network]. The zero value reads zero.
type Stopwatch struct{ elapsed atomic.Int64 }

// Elapsed returns the time added so far.
func (s *Stopwatch) Elapsed() time.Duration { return time.Duration(s.elapsed.Load()) }

// Reset sets the stopwatch to zero, and returns what it read.
func (s *Stopwatch) Reset() time.Duration { return time.Duration(s.elapsed.Swap(0)) }

type stopwatchKey struct{}

// WithStopwatch returns a context whose calls add their modelled time to s.
func WithStopwatch(ctx context.Context, s *Stopwatch) context.Context {
	return context.WithValue(ctx, stopwatchKey{}, s)
}

// Spend adds d to the context's stopwatch, if it has one. Inside a handler or
// [Transport.Each] the time counts toward that call or branch.
func Spend(ctx context.Context, d time.Duration) {
	if d <= 0 {
		return
	}
	if s, _ := ctx.Value(stopwatchKey{}).(*Stopwatch); s != nil && s.elapsed.Add(int64(d)) < 0 {
		s.elapsed.Store(math.MaxInt64) // it overflowed
	}
}

// A timedContext is a context and a stopwatch of its own in one allocation.
type timedContext struct {
	context.Context
	watch Stopwatch
}

func (c *timedContext) Value(key any) any {
	if key == (stopwatchKey{}) {
		return &c.watch
	}
	return c.Context.Value(key)
}
