package cluster

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/internal/loop"
)

// A job is one kind of background work. Each has its own loop, so that a slow
// lookup or a long copy cannot hold up the rounds with the witnesses.
type job struct {
	do     func(ctx context.Context)
	pause  time.Duration
	eager  bool        // Step runs it whether or not time has passed
	signal loop.Signal // runs it early

	running atomic.Bool
	due     run.Moment
}

func (j *job) step(ctx context.Context) {
	if j.running.CompareAndSwap(false, true) {
		defer j.running.Store(false)
		j.do(ctx)
	}
}

// jobs are all of a node's, run either by loops or by calls of step.
type jobs struct {
	run   *run.Run
	all   []*job
	loops *loop.Group
}

func newJobs(r *run.Run, all ...*job) *jobs { return &jobs{r, all, loop.NewGroup(r.Clock)} }

func (js *jobs) add(more ...*job) { js.all = append(js.all, more...) }

func (js *jobs) start() {
	for _, j := range js.all {
		js.loops.Go(func(ctx context.Context) {
			if j.eager {
				j.step(ctx)
			}
			for js.run.Wait(ctx, j.signal, j.pause) == nil && ctx.Err() == nil {
				j.step(ctx)
			}
		})
	}
}

func (js *jobs) stop() { js.loops.Stop() }

func (js *jobs) step(ctx context.Context) {
	for _, j := range js.all {
		if now := js.run.Now(); js.run.Serving.Phase() == run.Running && (j.signal.Take() || j.eager || now >= j.due.Load()) {
			j.due.Store(now + j.pause)
			j.step(ctx)
		}
	}
}
