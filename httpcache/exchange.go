package httpcache

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/storage"
)

// A phase is a step on a request's way through the cache. docs/request.md follows one through.
type phase int

const (
	phaseLookup phase = iota // read the store
	phaseReuse               // answer with what it held, if the rules allow
	phaseMiss                // choose between forwarding, waiting and fetching
	phaseWait                // take the lease, or wait for the request that has it
	phaseFetch               // ask the origin, and store its answer
	phaseDone                // the reply or the error is set
)

// maxWaits is how many fetches of others a request waits for. It may need one
// for the index, one for its variant, and one more after a purge.
const maxWaits = 4

// An exchange is one request on its way through the cache. Each phase is a
// method that returns the next.
type exchange struct {
	c *Cache
	q request
	s slot

	fwd   string         // why the store could not answer at first, for Cache-Status
	waits int            // turns through phaseMiss so far
	lease *storage.Lease // from phaseWait to phaseFetch

	reply reply
	err   error

	outlasted  bool   // the origin will have work left when the reply has been sent
	afterwards func() // starts work that must wait until then
}

// run sets the reply or the error.
func (x *exchange) run() {
	if !x.c.accept(&x.q) {
		x.c.pool.Counts.Bypassed.Add(1)
		x.reply = forwarded(rfc.FwdBypass)
		if !rfc.ReadsOnly(x.q.r) {
			x.reply.cacheStatus.Fwd = rfc.FwdMethod
		}
		return
	}
	for p := phaseLookup; p != phaseDone; {
		switch p {
		case phaseLookup:
			x.c.lookup(x.q.r.Context(), &x.q, &x.s)
			p = phaseReuse
		case phaseReuse:
			p = x.reuse()
		case phaseMiss:
			p = x.miss()
		case phaseWait:
			p = x.wait()
		case phaseFetch:
			p = x.fetch()
		}
	}
}

// reuse answers from the response in the slot, if it may.
func (x *exchange) reuse() phase {
	q, s, p, counts := &x.q, &x.s, &x.reply, &x.c.pool.Counts
	switch {
	case s.usable:
	case s.indexID != 0:
		return x.missed(rfc.FwdVaryMiss)
	default:
		return x.missed(rfc.FwdURIMiss)
	}
	age := s.rec.Age(x.c.pool.Clock.Now())
	use := s.rec.Use(&q.directives, age)
	if use == rfc.UseValidate {
		if s.rec.Use(&rfc.RequestDirectives{}, age) == rfc.UseFresh {
			return x.missed(rfc.FwdRequest)
		}
		return x.missed(rfc.FwdStale)
	}
	if !x.fromStore(age) {
		return x.missed(rfc.FwdMiss)
	}
	switch status := &p.cacheStatus; {
	case p.body != nil && p.body.Repaired:
		counts.Misses.Add(1)
		status.Fwd = rfc.FwdPartial
	case status.Tier == coopcache.TierOrigin:
		counts.Collapsed.Add(1)
		status.Fwd, status.Collapsed = cmp.Or(x.fwd, rfc.FwdMiss), true
	default:
		counts.Hits.Add(1)
		status.Hit = true
	}
	if use != rfc.UseFresh {
		counts.Stale.Add(1)
	}
	if use == rfc.UseWhileRefreshing && !q.directives.NoStore && !q.directives.OnlyIfCached {
		x.refresh()
	}
	return phaseDone
}

func (x *exchange) missed(why string) phase {
	x.fwd = cmp.Or(x.fwd, why)
	return phaseMiss
}

// fromStore makes a reply of the response in the slot, as it was stored.
func (x *exchange) fromStore(age time.Duration) bool {
	x.reply = reply{hasAge: true, age: age}
	x.reply.cacheStatus = rfc.CacheStatus{HasTTL: true, TTL: x.s.rec.Lifetime - age.Truncate(time.Second), Tier: x.s.tier}
	return x.withBody()
}

// withBody completes the reply from the response in the slot. If the start of
// its body is lost, it marks the slot as unusable and reports false.
func (x *exchange) withBody() bool {
	s, p := &x.s, &x.reply
	if !p.shape(x.q.r, &s.rec) || s.rec.ChunkSize == 0 {
		return true
	}
	b := x.c.bodies.NewReader(x.q.client(), s.key, s.rec, p.part)
	if s.usable = b.Start(); !s.usable {
		b.Close()
		return false
	}
	p.body = b
	if b.Tier != "" && b.Tier != coopcache.TierMemory && p.cacheStatus.Tier != coopcache.TierOrigin {
		p.cacheStatus.Tier = b.Tier
	}
	return true
}

// miss chooses what to do for a request that nothing stored can answer yet.
func (x *exchange) miss() phase {
	q := &x.q
	switch {
	case q.directives.OnlyIfCached:
		return x.answer(reply{status: http.StatusGatewayTimeout})
	case q.directives.NoStore || q.r.Method == http.MethodHead && !x.s.usable:
		return x.answer(forwarded(x.fwd))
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
	case s.rec.Kind == record.KindPass || q.r.Method == http.MethodHead:
		return false
	case s.usable:
		return first && !s.rec.NeverFresh() && !q.directives.DemandsValidation()
	}
	// Requests that each get their own 304 or 206 must not take turns.
	return first || !rfc.Conditional(q.r.Header) && len(q.r.Header["Range"]) == 0
}

// wait takes the slot's lease, or what the request that had it has stored.
func (x *exchange) wait() phase {
	ctx := x.q.r.Context()
	lease, obj, err := x.c.store.Acquire(ctx, x.s.key, x.s.version, x.c.cfg.CollapseTimeout)
	switch {
	case lease != nil:
		x.lease = lease
		return phaseFetch
	case err == nil:
		x.c.enter(ctx, &x.q, &x.s, obj)
		return phaseReuse
	case errors.Is(err, storage.ErrImpatient):
		x.c.pool.Counts.CollapseTimeouts.Add(1)
		x.waits = maxWaits
		return phaseFetch
	case ctx.Err() != nil:
		return x.fail(context.Cause(ctx))
	}
	return phaseLookup
}

// fetch asks the origin, and makes a reply of its answer. If that was word of a
// stored response which cannot be used after all, the slot is now unusable, so
// the next fetch brings a whole one.
func (x *exchange) fetch() phase {
	q, s, p := &x.q, &x.s, &x.reply
	q.visit()
	o := x.c.fetch(*q, *s, x.lease)
	x.lease = nil
	*p = reply{cacheStatus: rfc.CacheStatus{Fwd: x.fwd, FwdStatus: o.status, Stored: o.stored, Tier: coopcache.TierOrigin}}
	switch o.kind {
	case outcomeFailed:
		return x.fail(o.err)
	case outcomePrivate:
		p.call = o.call
	case outcomeNew:
		if p.shape(q.r, &o.rec) {
			p.body = x.c.bodies.NewReader(q.client(), s.key, o.rec, p.part)
			p.body.Lead(o.keeper)
		} else {
			o.keeper.Leave()
		}
		x.outlasted = o.rec.Length != 0 && (p.body == nil || p.part.End != o.rec.Length)
	case outcomeValidated:
		p.cacheStatus.Tier = s.tier
		if s.rec, s.version = o.rec, max(s.version, o.version); !x.withBody() {
			return phaseMiss
		}
	case outcomeStale:
		if !x.fromStore(s.rec.Age(x.c.pool.Clock.Now())) {
			return phaseMiss
		}
		x.c.pool.Counts.Stale.Add(1)
		p.cacheStatus.Fwd, p.cacheStatus.FwdStatus = x.fwd, o.status
	case outcomeMismatch:
		s.usable = false
		return phaseMiss
	}
	return x.answer(*p)
}

// answer ends a miss.
func (x *exchange) answer(p reply) phase {
	x.c.pool.Counts.Misses.Add(1)
	x.reply = p
	return phaseDone
}

// fail ends a miss that got no response. One that Close interrupted goes past the cache.
func (x *exchange) fail(err error) phase {
	if errors.Is(err, coopcache.ErrClosed) {
		x.q.next.Visit.TakeBack()
		return x.answer(forwarded(x.fwd))
	}
	x.err = err
	return x.answer(reply{})
}
