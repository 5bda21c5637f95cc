package ticks

import (
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestStopwatchIsNeverBehindTheClockNorFarAhead(t *testing.T) {
	start := time.Now()
	s := Since(start)
	if s == nil {
		t.Skip("the processor has no steady counter")
	}
	var readers sync.WaitGroup
	for range 4 {
		readers.Go(func() {
			for i := 0; time.Since(start) < 10*Slack; i++ {
				if before, got, after := time.Since(start), s.AtMost(), time.Since(start); got < before || got > after+Slack {
					t.Errorf("read %v between %v and %v", got, before, after)
					return
				}
				if now := time.Now(); s.SurelyBefore(now) || s.SurelyBefore(now.Round(0).Add(-time.Millisecond)) || !s.SurelyBefore(now.Round(0).Add(time.Hour)) {
					t.Error("the past is taken for the future, or the future is not")
					return
				}
				if i%1000 == 0 {
					runtime.Gosched()
				}
			}
		})
	}
	readers.Wait()
	for time.Since(start) < 13*Slack { // as if the process were stopped
		runtime.Gosched()
	}
	if before, got := time.Since(start), s.AtMost(); got < before {
		t.Errorf("after a pause it read %v at %v", got, before)
	}
}

func TestFakeTimeGetsNoStopwatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if Since(time.Now()) != nil {
			t.Error("the counter would not follow this clock")
		}
	})
}
