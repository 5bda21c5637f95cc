package sched

import (
	"context"
	"io"
)

// waiters are tasks that wait for word from another.
type waiters []*task

func (w *waiters) wait() {
	t := active.leave()
	*w = append(*w, t)
	<-t.turn
}

func (w *waiters) wake() {
	if len(*w) > 0 { // a package's Once may run before there is a scheduler
		active.ready, *w = append(active.ready, *w...), nil
	}
}

// A Mutex stands in for those of package sync. A task may lose the turn before it
// locks one, but never while it holds one, so there is nothing to wait for.
type Mutex struct{ locked bool }

// Lock panics if the task holds m already.
func (m *Mutex) Lock() {
	if active.preempt(); !m.TryLock() {
		panic("sched: a task locked a mutex twice")
	}
}

// TryLock locks m if it is free.
func (m *Mutex) TryLock() bool {
	if m.locked {
		return false
	}
	m.locked = true
	active.current.locks++
	return true
}

// Unlock frees m.
func (m *Mutex) Unlock() {
	if !m.locked {
		panic("sched: unlock of a free mutex")
	}
	m.locked = false
	active.current.locks--
}

// RLock is Lock.
func (m *Mutex) RLock() { m.Lock() }

// RUnlock is Unlock.
func (m *Mutex) RUnlock() { m.Unlock() }

// A WaitGroup stands in for that of package sync.
type WaitGroup struct {
	count int
	idle  waiters
}

// Add adds n to the count.
func (g *WaitGroup) Add(n int) {
	if g.count += n; g.count == 0 {
		g.idle.wake()
	}
}

// Done takes one from the count.
func (g *WaitGroup) Done() { g.Add(-1) }

// Go runs f in a task that Wait waits for.
func (g *WaitGroup) Go(f func()) {
	g.Add(1)
	Go(func() {
		defer g.Done()
		f()
	})
}

// Wait returns once the count has been zero.
func (g *WaitGroup) Wait() {
	if g.count > 0 {
		g.idle.wait()
	}
}

// A Once stands in for that of package sync.
type Once struct {
	begun   bool
	running WaitGroup
}

// Do calls f the first time, and afterwards waits for that call.
func (o *Once) Do(f func()) {
	if o.begun {
		o.running.Wait()
		return
	}
	o.begun = true
	o.running.Add(1)
	defer o.running.Done()
	f()
}

// OnceFunc is [sync.OnceFunc].
func OnceFunc(f func()) func() {
	var once Once
	return func() { once.Do(f) }
}

// OnceValue is [sync.OnceValue].
func OnceValue[T any](f func() T) func() T {
	var v T
	do := OnceFunc(func() { v = f() })
	return func() T { do(); return v }
}

// OnceValues is [sync.OnceValues].
func OnceValues[A, B any](f func() (A, B)) func() (A, B) {
	var a A
	var b B
	do := OnceFunc(func() { a, b = f() })
	return func() (A, B) { do(); return a, b }
}

// AfterFunc is [context.AfterFunc].
func AfterFunc(ctx context.Context, f func()) (stop func() bool) {
	s := active
	t := s.newTask(s.current.process)
	return context.AfterFunc(ctx, func() {
		s.rejoin(t)
		s.live++
		s.run(f)
	})
}

// A PipeReader stands in for that of package io.
type PipeReader struct{ *io.PipeReader }

// A PipeWriter stands in for that of package io.
type PipeWriter struct{ *io.PipeWriter }

// Pipe is [io.Pipe].
func Pipe() (*PipeReader, *PipeWriter) {
	r, w := io.Pipe()
	return &PipeReader{r}, &PipeWriter{w}
}

func (r *PipeReader) Read(p []byte) (n int, err error) {
	active.block(func() { n, err = r.PipeReader.Read(p) })
	return n, err
}

func (w *PipeWriter) Write(p []byte) (n int, err error) {
	active.block(func() { n, err = w.PipeWriter.Write(p) })
	return n, err
}
