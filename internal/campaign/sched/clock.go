package sched

import (
	"container/heap"
	"time"

	"github.com/coopcache/coopcache"
)

// A Clock is a [coopcache.Clock] that stood at Start when the run began.
type Clock struct{ Start time.Time }

// Now returns Start plus [Elapsed].
func (c Clock) Now() time.Time { return c.Start.Add(active.now) }

// AfterFunc has the scheduler call f between two turns.
func (Clock) AfterFunc(d time.Duration, f func()) coopcache.Timer {
	t := &timer{due: active.now + max(d, 0), f: f, process: active.current.process}
	heap.Push(&active.timers, t)
	return t
}

// Elapsed returns the time since the run began.
func Elapsed() time.Duration { return active.now }

// Sleep is [time.Sleep].
func Sleep(d time.Duration) {
	var passed waiters
	Clock{}.AfterFunc(d, passed.wake)
	passed.wait()
}

func (s *scheduler) fireTimers() {
	for s.now = s.timers[0].due; len(s.timers) > 0 && s.timers[0].due == s.now; {
		t := heap.Pop(&s.timers).(*timer)
		s.current = &task{process: t.process, locks: 1}
		t.f()
	}
	s.current = nil
}

type timer struct {
	due     time.Duration
	f       func()
	process *Process
	index   int // in the heap; negative once it has left
}

func (t *timer) Stop() bool {
	pending := t.index >= 0
	if pending {
		heap.Remove(&active.timers, t.index)
	}
	return pending
}

type timerHeap []*timer

func (h timerHeap) Len() int           { return len(h) }
func (h timerHeap) Less(i, j int) bool { return h[i].due < h[j].due }

func (h timerHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *timerHeap) Push(x any) {
	x.(*timer).index = len(*h)
	*h = append(*h, x.(*timer))
}

func (h *timerHeap) Pop() any {
	t := (*h)[len(*h)-1]
	*h, t.index = (*h)[:len(*h)-1], -1
	return t
}
