package transport

import (
	"context"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

// run carries out a call on a network that waits on its clock.
func (x exchange) run(ctx context.Context, req Message) (Message, error) {
	wait, cancel := x.net.withTimeout(ctx, x.timeout)
	defer cancel()
	defer context.AfterFunc(x.from.life, cancel)()

	answers := make(chan answer, 1)
	if !x.request.lost {
		go x.deliver(req, answers)
	}
	if a, ok := x.await(wait, answers); ok && !a.lost {
		if x.net.sleep(wait, a.delay) && x.net.awaitThaw(wait, x.from) {
			return a.msg, a.err
		}
	}
	select {
	case <-wait.Done():
	case <-x.to.life.Done():
	}
	return Message{}, x.failure(ctx)
}

func (x *exchange) await(ctx context.Context, answers <-chan answer) (answer, bool) {
	select {
	case a := <-answers:
		return a, true
	case <-ctx.Done():
	case <-x.to.life.Done():
	}
	// A reply sent before the peer stopped still arrives.
	select {
	case a := <-answers:
		return a, ctx.Err() == nil
	default:
		return answer{}, false
	}
}

// failure says why a call got no answer.
func (x *exchange) failure(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	x.net.mu.Lock()
	defer x.net.mu.Unlock()
	if err := x.brokenLocked(); err != nil {
		return err
	}
	return timeoutError(x.to.addr, x.timeout)
}

// deliver is the peer's side of a call. It goes on when the caller gives up.
func (x *exchange) deliver(req Message, answers chan<- answer) {
	defer x.end()
	n := x.net
	arrived := n.sleep(x.to.life, x.request.delay)
	ctx, cancel := n.withTimeout(x.to.life, x.timeout)
	defer cancel()
	var reply Message
	var err error
	if arrived && n.awaitThaw(ctx, x.from) && n.awaitThaw(ctx, x.to) {
		reply, err = x.serve(ctx, req)
		n.awaitThaw(ctx, x.to)
	}
	answers <- x.respond(reply, err, ctx.Err() != nil)
}

func (n *Network) withTimeout(ctx context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	if n.cfg.Clock == (coopcache.SystemClock{}) {
		return context.WithTimeout(ctx, d)
	}
	return loop.WithTimeout(ctx, n.cfg.Clock, d)
}

// sleep reports whether d passed before ctx ended.
func (n *Network) sleep(ctx context.Context, d time.Duration) bool {
	return d <= 0 || loop.Sleep(ctx, n.cfg.Clock, d) == nil
}

// awaitThaw reports whether e was running, or thawed before ctx ended.
func (n *Network) awaitThaw(ctx context.Context, e *endpoint) bool {
	n.mu.Lock()
	thawed := e.thawed
	n.mu.Unlock()
	return thawed == nil || awaitClose(ctx, thawed)
}

func awaitClose(ctx context.Context, c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	case <-ctx.Done():
		return false
	}
}
