package httpcache

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/storage"
	"github.com/coopcache/coopcache/internal/loop"
)

const (
	// maxWaits is how many fetches of others a request waits for. It may need one
	// for the index, one for its variant, and one more after a purge.
	maxWaits = 4

	// maxOverdue is how many times CollapseTimeout a request waits in all.
	maxOverdue = 30

	// reliefPoll is how long a waiter tries for the relief, and how often an overdue fetch looks for word from it.
	reliefPoll = 250 * time.Millisecond
)

var errOverdue = fmt.Errorf("httpcache: the origin has not answered the request that this one waits for: %w", context.DeadlineExceeded)

// miss chooses what to do for a request that nothing stored can answer yet.
func (x *exchange) miss() phase {
	q := &x.q
	switch {
	case q.directives.OnlyIfCached:
		return x.answer(reply{status: http.StatusGatewayTimeout})
	case q.directives.NoStore:
		return x.answer(forwarded(x.fwd))
	case !x.mayAsk():
		return x.stale(0)
	}
	worth := x.waits < maxWaits && x.worthWaiting()
	if x.waits++; worth {
		return phaseWait
	}
	return phaseFetch
}

// worthWaiting reports whether another request's fetch could answer this one.
func (x *exchange) worthWaiting() bool {
	q, s, first := &x.q, &x.s, x.waits == 0
	switch {
	case s.rec.Kind == record.KindPass:
		return false
	case s.usable:
		return (first || x.cover.limited()) && !s.rec.NeverFresh() && !q.directives.DemandsValidation()
	}
	// Requests that each get an answer of their own must not take turns.
	return first || q.r.Method != http.MethodHead && !q.verbatim
}

// wait takes the slot's lease, or what the request that had it has stored.
func (x *exchange) wait() phase {
	c, s, ctx := x.c, &x.s, x.q.r.Context()
	patience := c.cfg.CollapseTimeout
	if x.cover.limited() {
		patience = max(x.cover.deadline.Sub(c.pool.Clock.Now()), 1)
	}
	lease, obj, err := c.store.Acquire(ctx, s.key, s.version, patience)
	switch {
	case lease != nil:
		x.lease = lease
		return phaseFetch
	case err == nil:
		c.enter(ctx, &x.q, s, obj)
		return phaseReuse
	case ctx.Err() != nil:
		return x.fail(context.Cause(ctx))
	case errors.Is(err, storage.ErrImpatient) && x.cover.limited():
		return x.afterFault(rfc.Hung)
	case errors.Is(err, storage.ErrImpatient):
		return x.relieve()
	case storage.FaultOf(err) != rfc.NoFault:
		return x.afterFault(storage.FaultOf(err))
	}
	return phaseLookup
}

// relieve deals with a fetch of another request that is overdue.
//
// The origin may be slow, and then more requests would only slow it further. Or
// that one request may be stuck. So one waiter asks beside it, and the rest wait
// on. If that relief is answered first, it leaves word, and the overdue fetch passes
// its lease to the waiters.
func (x *exchange) relieve() phase {
	c, s, ctx := x.c, &x.s, x.q.r.Context()
	if x.overdue++; x.overdue == maxOverdue {
		return x.fail(errOverdue)
	}
	relief, _, _ := c.store.Acquire(ctx, s.key+record.ReliefMark, 0, reliefPoll)
	if relief == nil {
		return phaseWait
	}
	if obj, ok := c.store.Get(ctx, s.key); ok && obj.Version > s.version {
		relief.Release(storage.ErrLookAgain)
		return phaseLookup
	}
	c.pool.Counts.CollapseTimeouts.Add(1)
	x.relief = relief
	return phaseFetch
}

// mindRelief does the part of a fetch in [exchange.relieve], until the returned function is called.
func (f *fetch) mindRelief() (answered func()) {
	c, key := f.c, f.s.key+record.ReliefMark
	clock, timeout := c.pool.Clock, c.cfg.CollapseTimeout
	switch {
	case f.relief != nil:
		timer := clock.AfterFunc(2*timeout, f.relief.PassOn) // it may be stuck too
		return func() { timer.Stop() }
	case f.lease == nil:
		return func() {}
	}
	ctx, cancel := context.WithCancel(f.scope.Ctx)
	timer := clock.AfterFunc(timeout, func() {
		c.pool.Go(func() {
			for loop.Sleep(ctx, clock, reliefPoll) == nil {
				if _, relieved := c.store.Get(ctx, key); relieved {
					f.lease.PassOn()
					_ = c.store.Delete(context.WithoutCancel(ctx), key) // or it expires
					return
				}
			}
		})
	})
	return func() { timer.Stop(); cancel() }
}

// endRelief leaves word for the overdue fetch that the origin has answered another.
func (f *fetch) endRelief() {
	if f.relief != nil {
		f.relief.Commit(coopcache.Object{Value: record.Token(1), Expires: f.c.pool.Clock.Now().Add(f.c.cfg.CollapseTimeout)})
	}
}
