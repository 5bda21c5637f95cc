package loop

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/internal/vclock"
)

func TestLoopsFollowTheirClockAndSignalUntilStopped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		clock := vclock.New(time.Unix(0, 0))
		g, wake := NewGroup(clock), make(Signal, 1)
		var ticks, steps atomic.Int64
		g.Every(time.Second, func(context.Context) { ticks.Add(1) })
		g.OnSignal(wake, func(context.Context) bool { return steps.Add(1) < 3 })
		wake.Raise()
		for range 5 {
			synctest.Wait()
			clock.Advance(time.Second / 2)
		}
		g.Stop()
		if ticks.Load() != 2 || steps.Load() != 3 || g.Go(func(context.Context) {}) {
			t.Fatalf("%d ticks and %d steps, want 2 and 3, and no goroutine after Stop", ticks.Load(), steps.Load())
		}
	})
}
