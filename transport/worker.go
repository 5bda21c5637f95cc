package transport

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

const maxIdleWorkers = 128

// A job is one request on its way through a handler.
type job struct {
	conn    *inbound
	request frame
	ctx     lazyContext
}

func (j *job) run() {
	t, id := j.conn.tcp, j.request.id
	var answer frame
	defer j.conn.leave(j.request.size(), &answer) // also if the handler calls runtime.Goexit
	reply, err := t.handlers.serve(&j.ctx, j.request.service, j.request.Message, t.log)
	switch inTime := j.ctx.finish(); {
	case !inTime: // the caller has given up, or will see the connection close
	case err != nil:
		answer = textFrame(kindError, id, err.Error())
	default:
		answer = frame{kind: kindReply, id: id, Message: reply}
	}
}

// workers gives each job a goroutine to itself, so a blocked handler stalls no
// other. They are reused, since a new one would have to grow its stack again.
type workers struct {
	jobs chan *job // unbuffered; nil dismisses a worker
	idle atomic.Int32
	all  sync.WaitGroup
}

func (w *workers) start(j *job) {
	select {
	case w.jobs <- j:
	default:
		w.all.Add(1)
		go w.work(j)
	}
}

func (w *workers) work(j *job) {
	defer w.all.Done()
	for j != nil {
		j.run()
		if j = nil; w.idle.Add(1) <= maxIdleWorkers {
			j = <-w.jobs
		}
		w.idle.Add(-1)
	}
}

func (w *workers) dismissIdle() {
	for range w.idle.Load() {
		select {
		case w.jobs <- nil:
		default:
		}
	}
}

// close waits for the jobs under way. None may start after it.
func (w *workers) close() {
	close(w.jobs)
	w.all.Wait()
}

// A lazyContext is context.WithDeadline, put off until someone waits on it. A
// handler that answers from memory never does, and so pays for no timer.
type lazyContext struct {
	parent   context.Context
	deadline time.Time

	mu       sync.Mutex
	inner    context.Context
	cancel   context.CancelFunc
	finished bool
}

func (c *lazyContext) Deadline() (time.Time, bool) { return c.deadline, true }

func (c *lazyContext) Done() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.innerLocked().Done()
}

func (c *lazyContext) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.inner == nil && !c.finished && c.live() {
		return nil
	}
	return c.innerLocked().Err()
}

// Value lets package context find the inner context, and so derive from it without a goroutine.
func (c *lazyContext) Value(key any) any {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.inner == nil {
		return nil
	}
	return c.inner.Value(key)
}

func (c *lazyContext) live() bool { return time.Until(c.deadline) > 0 && c.parent.Err() == nil }

func (c *lazyContext) innerLocked() context.Context {
	if c.inner == nil {
		c.inner, c.cancel = context.WithDeadline(c.parent, c.deadline)
		if c.finished {
			c.cancel()
		}
	}
	return c.inner
}

// finish ends the context, and reports whether it was live until then.
func (c *lazyContext) finish() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.finished = true
	if c.cancel != nil {
		c.cancel()
	}
	return c.live()
}
