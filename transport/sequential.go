package transport

import (
	"context"
	"time"
)

// runInline carries out a call on a sequential network.
func (x *exchange) runInline(ctx context.Context, req Message) (Message, error) {
	if !x.request.lost {
		defer x.end()
		remote := &timedContext{Context: context.Background()}
		reply, err := x.serve(remote, req)
		work := remote.watch.Elapsed()
		a := x.respond(reply, err, work >= x.timeout)
		if cost := plus(plus(x.request.delay, work), a.delay); !a.lost && cost < x.timeout {
			Spend(ctx, cost)
			return a.msg, a.err
		}
	}
	Spend(ctx, x.timeout)
	return Message{}, timeoutError(x.to.addr, x.timeout)
}

// eachInOrder is [Transport.Each] on a sequential network. No branch is
// cancelled, since all were sent before any answer could come.
func eachInOrder(ctx context.Context, n int, f func(context.Context, int) bool) {
	var cost time.Duration
	var anyDone bool
	branch := &timedContext{Context: ctx}
	for i := range n {
		done := f(branch, i)
		took := branch.watch.Reset()
		switch {
		case done && (!anyDone || took < cost):
			cost, anyDone = took, true
		case !anyDone:
			cost = max(cost, took)
		}
	}
	Spend(ctx, cost)
}
