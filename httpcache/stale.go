package httpcache

import (
	"context"
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/health"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/internal/loop"
)

// A cover is what a request's stale response can do for it if the origin fails.
type cover struct {
	faults   rfc.Fault // the last that it may stand in for
	deadline time.Time // when it does so for an origin that has not answered
	probe    health.Probe
}

// limited reports whether the request stops waiting at the deadline.
func (c *cover) limited() bool { return c.faults >= rfc.Hung }

func (c *cover) takeProbe() (p health.Probe) {
	p, c.probe = c.probe, p
	return p
}

func (c *cover) endProbe() { c.takeProbe().End() }

// covers returns the last fault that the response in s may stand in for.
func (c *Cache) covers(q *request, s *slot) rfc.Fault {
	now := c.pool.Clock.Now()
	switch {
	case !s.usable:
		return rfc.NoFault
	case !s.staleAt.IsZero() && s.rec.Use(&rfc.RequestDirectives{}, s.rec.Age(now)) == rfc.UseFresh:
		return rfc.Erring // a soft purge keeps it for this
	}
	return s.rec.Covers(&q.directives, now, c.cfg.StaleIfUnreachable, q.rules.Targets)
}

// mayAsk sets the request's cover. It reports false if the origin is failing and
// this is not the request to try it, so that the stale response must do.
func (x *exchange) mayAsk() (ask bool) {
	c, cover := x.c, &x.cover
	cover.endProbe()
	if cover.faults = c.covers(&x.q, &x.s); cover.faults == rfc.NoFault {
		return true
	}
	now := c.pool.Clock.Now()
	if cover.deadline.IsZero() {
		cover.deadline = now.Add(c.cfg.StaleTimeout)
	}
	cover.probe, ask = c.health.Ask(x.q.server(), x.s.key, cover.faults, now)
	return ask
}

// afterFault goes on from a fetch of another request that has failed.
func (x *exchange) afterFault(fault rfc.Fault) phase {
	switch {
	case fault > x.cover.faults:
		return phaseFetch // for the origin's own error
	case !x.c.stillStored(x.q.r.Context(), &x.q, &x.s):
		return phaseLookup
	}
	x.c.health.Failed(x.q.server(), x.s.key, fault, x.c.pool.Clock.Now())
	return x.stale(0)
}

// stale answers with the response in the slot, in place of the origin's status if that is not zero.
func (x *exchange) stale(status int) phase {
	age := x.s.rec.Age(x.c.pool.Clock.Now())
	if err := x.fromStore(age, x.s.freshness(age).Lifetime); err != nil {
		return x.withoutBody(err)
	}
	x.c.pool.Counts.Stale.Add(1)
	x.reply.cacheStatus.Fwd, x.reply.cacheStatus.FwdStatus = x.fwd, status
	return x.answer(x.reply)
}

// fetchInTime runs a fetch on a goroutine of its own, and waits for it until the
// cover's deadline. Past that the stale response stands in, and the fetch goes on
// for the store.
func (x *exchange) fetchInTime(f *fetch) outcome {
	c, client, visit := x.c, x.q.r.Context(), x.q.next.Visit
	ctx, cancelCause := context.WithCancelCause(context.WithoutCancel(client))
	unlink := context.AfterFunc(client, func() { cancelCause(context.Cause(client)) })
	cancel := func() { unlink(); cancelCause(nil) }
	f.q.r = f.q.r.WithContext(ctx)

	result, gone := make(chan outcome), make(chan struct{})
	defer close(gone)
	probe := x.cover.takeProbe()
	err := visit.Go(c.pool, cancel, func() {
		o := f.run()
		if probe.End(); o.call != nil {
			o.call.AlsoCancel(cancel)
		} else {
			cancel()
		}
		select {
		case result <- o:
		case <-gone:
			o.discard()
		}
	})
	if err != nil {
		probe.End()
		f.end()
		cancel()
		return outcome{err: err}
	}

	late, stop := loop.WithTimeout(client, c.pool.Clock, x.cover.deadline.Sub(c.pool.Clock.Now()))
	defer stop()
	select {
	case o := <-result:
		return o
	case <-late.Done():
	}
	if client.Err() == nil && c.stillStored(client, &x.q, &x.s) && unlink() {
		visit.TakeBack()
		x.outlasted = true
		c.health.Failed(x.q.server(), x.s.key, rfc.Hung, c.pool.Clock.Now())
		timer := c.pool.Clock.AfterFunc(c.cfg.BodyTimeout, func() { cancelCause(origin.ErrSilent) })
		context.AfterFunc(ctx, func() { timer.Stop() })
		return outcome{kind: outcomeStale}
	}
	return <-result
}
