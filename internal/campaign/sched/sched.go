// Package sched runs a concurrent program one goroutine at a time, in an order
// and on a clock that depend only on a seed.
//
// The program must start goroutines and wait through this package alone;
// [Rewrite] makes ordinary code do so. A *task* is such a goroutine, and only the
// one that has the *turn* runs. A task that waits gives up the turn. When it
// wakes it parks, and once testing/synctest finds every goroutine at rest, the
// seed picks the next. Time moves only when no task can run.
//
// There is one scheduler in a process at a time.
package sched

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/internal/vfs"
)

// Config sets up a [Run].
type Config struct {
	Seed     uint64
	MaxTime  time.Duration // past this, or MaxTurns, the program counts as hung
	MaxTurns int
	Stacks   bool // a hang's error shows every goroutine
}

// ErrHung means that a program did not end, or left a task behind.
var ErrHung = errors.New("hung")

// A Process is a group of tasks. A new task belongs to the process of the one that starts it.
type Process struct {
	Frozen bool    // its tasks get no turn
	Dir    vfs.Dir // what OpenDir gives them
}

type task struct {
	id      int
	process *Process
	f       func()
	turn    chan struct{}
	locks   int // that it holds
}

type scheduler struct {
	rng     *rand.Rand
	current *task
	ready   []*task
	idle    []*task // that have ended
	tasks   int     // ever made
	live    int
	turns   int
	trail   uint64
	err     error

	now    time.Duration
	timers timerHeap

	mu    sync.Mutex // for tasks that wake without the turn
	woken []*task
}

var active *scheduler

// Run runs main and all that it starts to their end. A panic in a task is an
// error. After an error the tasks that are left stay parked for good.
func Run(t *testing.T, cfg Config, main func()) (err error) {
	defer func() {
		active = nil
		// synctest panics over the parked tasks of a run that has failed.
		if v := recover(); v != nil && err == nil {
			panic(v)
		}
	}()
	synctest.Test(t, func(*testing.T) {
		active = &scheduler{rng: rand.New(rand.NewPCG(cfg.Seed, 0))}
		active.start(new(Process), main)
		if err = active.loop(cfg); errors.Is(err, ErrHung) && cfg.Stacks {
			err = fmt.Errorf("%w\n%s", err, allStacks())
		}
		for _, t := range active.idle {
			close(t.turn)
		}
	})
	return err
}

func (s *scheduler) loop(cfg Config) error {
	for s.err == nil {
		if s.now > cfg.MaxTime || s.turns > cfg.MaxTurns {
			return fmt.Errorf("%w: %d tasks are left after %v and %d turns", ErrHung, s.live, s.now, s.turns)
		}
		switch t := s.pick(); {
		case t != nil:
			s.current, s.turns, s.trail = t, s.turns+1, s.trail*0x9e3779b97f4a7c15+uint64(t.id)
			t.turn <- struct{}{}
		case s.live == 0:
			return nil
		case len(s.timers) == 0:
			return fmt.Errorf("%w: %d tasks wait for ever at %v", ErrHung, s.live, s.now)
		default:
			s.fireTimers()
		}
		if synctest.Wait(); s.current != nil {
			return fmt.Errorf("%w: a task waits in a way that Rewrite does not know:\n%s", ErrHung, strayStacks())
		}
	}
	return s.err
}

// pick takes a task that can run, if there is one.
func (s *scheduler) pick() *task {
	s.mu.Lock()
	slices.SortFunc(s.woken, func(a, b *task) int { return cmp.Compare(a.id, b.id) })
	s.ready, s.woken = append(s.ready, s.woken...), s.woken[:0]
	s.mu.Unlock()
	runnable := 0
	for i, t := range s.ready {
		if !t.process.Frozen {
			s.ready[i], s.ready[runnable] = s.ready[runnable], t
			runnable++
		}
	}
	if runnable == 0 {
		return nil
	}
	i := s.rng.IntN(runnable)
	t := s.ready[i]
	s.ready = slices.Delete(s.ready, i, i+1)
	return t
}

func (s *scheduler) newTask(p *Process) *task {
	s.tasks++
	return &task{id: s.tasks, process: p, turn: make(chan struct{}, 1)}
}

// start reuses an idle goroutine if it can, since growing new stacks took a sixth of the time.
func (s *scheduler) start(p *Process, f func()) {
	var t *task
	if last := len(s.idle) - 1; last >= 0 {
		t, s.idle = s.idle[last], s.idle[:last]
	} else {
		t = s.newTask(p)
		go func() {
			for range t.turn {
				s.run(t.f)
				s.idle = append(s.idle, t)
			}
		}()
	}
	t.process, t.f = p, f
	s.live++
	s.ready = append(s.ready, t)
}

// run is the life of a task that has the turn.
func (s *scheduler) run(f func()) {
	defer func() {
		if v := recover(); v != nil {
			s.err = fmt.Errorf("panic: %v\n%s", v, debug.Stack())
		}
		s.live--
		s.current = nil
	}()
	f()
}

// leave gives up the turn.
func (s *scheduler) leave() *task {
	t := s.current
	if t.locks > 0 {
		panic("sched: a wait with a mutex held, or in a timer's function")
	}
	s.current = nil
	return t
}

// rejoin waits for the turn.
func (s *scheduler) rejoin(t *task) {
	s.mu.Lock()
	s.woken = append(s.woken, t)
	s.mu.Unlock()
	<-t.turn
}

// block runs a wait of the runtime's own, which must touch nothing else.
func (s *scheduler) block(wait func()) {
	t := s.leave()
	wait()
	s.rejoin(t)
}

// preempt now and then lets other tasks run, and more rarely lets time pass too.
func (s *scheduler) preempt() {
	const oneIn, stallOneIn, longestStall = 32, 1024, 20 * time.Millisecond
	switch n := s.rng.IntN(stallOneIn); {
	case s.current.locks > 0:
	case n == 0:
		Sleep(time.Duration(s.rng.Int64N(int64(longestStall))))
	case n%oneIn == 0:
		s.rejoin(s.leave())
	}
}

// Go is the go statement.
func Go(f func()) { active.start(active.current.process, f) }

// Run calls f with the current task in p, once p is not frozen.
func (p *Process) Run(f func()) {
	s := active
	t := s.current
	defer func(outer *Process) { t.process = outer }(t.process)
	if t.process = p; p.Frozen {
		s.rejoin(s.leave())
	}
	f()
}

// OpenDir stands in for [vfs.OpenDir].
func OpenDir(string) (vfs.Dir, error) { return active.current.process.Dir, nil }

// Trail returns the number of turns so far, and a hash of who had them.
func Trail() (turns int, hash uint64) { return active.turns, active.trail }
