// Package loop holds the thin loops that call a component's Step in production.
package loop

import (
	"context"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
)

// A Group is the background goroutines of one component.
type Group struct {
	clock  coopcache.Clock
	ctx    context.Context
	cancel context.CancelFunc

	mu sync.Mutex // orders Go before Stop's wait
	wg sync.WaitGroup
}

// NewGroup returns an empty group whose loops keep time by clock.
func NewGroup(clock coopcache.Clock) *Group {
	ctx, cancel := context.WithCancel(context.Background())
	return &Group{clock: clock, ctx: ctx, cancel: cancel}
}

// Go runs f with a context that Stop ends. After Stop it returns false instead.
func (g *Group) Go(f func(ctx context.Context)) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() != nil {
		return false
	}
	g.wg.Go(func() { f(g.ctx) })
	return true
}

// Every calls step again and again, with a pause of interval before each call.
func (g *Group) Every(interval time.Duration, step func(ctx context.Context)) {
	g.Go(func(ctx context.Context) {
		for Sleep(ctx, g.clock, interval) == nil {
			step(ctx)
		}
	})
}

// OnSignal calls step after each signal, until it reports that no work was left.
func (g *Group) OnSignal(s Signal, step func(ctx context.Context) (worked bool)) {
	g.Go(func(ctx context.Context) {
		for {
			select {
			case <-s:
			case <-ctx.Done():
				return
			}
			for more := true; more && ctx.Err() == nil; {
				more = step(ctx)
			}
		}
	})
}

// Stop ends the group's context and waits for its goroutines.
func (g *Group) Stop() {
	g.mu.Lock()
	g.cancel()
	g.mu.Unlock()
	g.wg.Wait()
}

// A Signal wakes loops. Its capacity is the number of loops that listen to it.
type Signal chan struct{}

// Raise wakes one loop, or leaves word for the next that comes to rest. It never blocks.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Take reports whether s was raised, and lowers it. It is for a caller that stands in for the loops.
func (s Signal) Take() bool {
	select {
	case <-s:
		return true
	default:
		return false
	}
}

// Sleep waits until d has passed on clock, or returns the error of ctx.
func Sleep(ctx context.Context, clock coopcache.Clock, d time.Duration) error {
	done := make(chan struct{})
	timer := clock.AfterFunc(d, func() { close(done) })
	select {
	case <-done:
		return ctx.Err()
	case <-ctx.Done():
		timer.Stop()
		return ctx.Err()
	}
}

// WithTimeout returns a context that is cancelled once d has passed on clock. It has
// no deadline, since others would read that on the system's clock.
func WithTimeout(ctx context.Context, clock coopcache.Clock, d time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	timer := clock.AfterFunc(d, func() { cancel(context.DeadlineExceeded) })
	return ctx, func() { timer.Stop(); cancel(nil) }
}

// Ended reports whether ctx is over. It also reads the deadline, because a socket
// that was given it can time out before the context's own timer has run.
func Ended(ctx context.Context) bool {
	deadline, ok := ctx.Deadline()
	return ctx.Err() != nil || ok && time.Until(deadline) <= 0
}

// ClockOrSystem returns clock, or the system's if it is nil.
func ClockOrSystem(clock coopcache.Clock) coopcache.Clock {
	if clock == nil {
		return coopcache.SystemClock{}
	}
	return clock
}
