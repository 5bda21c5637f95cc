package httpcache

import (
	"cmp"
	"errors"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/body"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/storage"
)

// A phase is a step on a request's way through the cache. docs/request.md follows one through.
type phase int

const (
	phaseLookup phase = iota // read the store
	phaseReuse               // answer with what it held, if the rules allow
	phaseMiss                // choose between forwarding, a stale response, waiting and fetching
	phaseWait                // take the lease, or wait for the request that has it
	phaseFetch               // ask the origin, and store its answer
	phaseDone                // the reply or the error is set
)

// An exchange is one request on its way through the cache. Each phase is a
// method that returns the next.
type exchange struct {
	c *Cache
	q request
	s slot

	fwd     string // why the store could not answer at first, for Cache-Status
	waits   int    // turns through phaseMiss so far
	overdue int    // waits that have outlasted CollapseTimeout

	// From phaseMiss to phaseFetch.
	lease  *storage.Lease // of the slot
	relief *storage.Lease // in place of that, for asking beside an overdue fetch
	cover  cover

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
	defer x.cover.endProbe()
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
	resp := s.freshness(age)
	use := resp.Use(&q.directives, age)
	if use == rfc.UseValidate {
		if resp.Use(&rfc.RequestDirectives{}, age) == rfc.UseFresh {
			return x.missed(rfc.FwdRequest)
		}
		return x.missed(rfc.FwdStale)
	}
	if err := x.fromStore(age, resp.Lifetime); err != nil {
		return x.withoutBody(err)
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
func (x *exchange) fromStore(age, lifetime time.Duration) error {
	x.reply = reply{hasAge: true, age: age}
	x.reply.cacheStatus = rfc.CacheStatus{HasTTL: true, TTL: lifetime - age.Truncate(time.Second), Tier: x.s.tier}
	return x.withBody()
}

// withBody completes the reply from the response in the slot, unless the start of its body is not to be had.
func (x *exchange) withBody() error {
	s, p := &x.s, &x.reply
	if !p.shape(x.q.r, &s.rec) || s.rec.ChunkSize == 0 {
		return nil
	}
	b := x.newReader(s.rec)
	if err := b.Start(); err != nil {
		b.Close()
		return err
	}
	p.body, x.outlasted = b, x.outlasted || b.Outlasted()
	if b.Tier != "" && b.Tier != coopcache.TierMemory && p.cacheStatus.Tier != coopcache.TierOrigin {
		p.cacheStatus.Tier = b.Tier
	}
	return nil
}

func (x *exchange) newReader(rec record.Record) *body.Reader {
	first, rest := body.Part{Span: x.reply.part}, x.reply.parts
	if rest != nil {
		first, rest = rest[0], rest[1:]
	}
	return x.c.bodies.NewReader(x.q.client(), body.Stored{Record: rec, URLKey: x.q.key, Key: x.s.key}, first, rest)
}

// withoutBody goes on from a stored response whose body could not be started. If
// the origin was asked for it and is in trouble, the client hears of that, and
// what is stored stays.
func (x *exchange) withoutBody(err error) phase {
	if refusal, ok := errors.AsType[*body.Refusal](err); ok {
		return x.answer(reply{call: refusal.Call, cacheStatus: rfc.CacheStatus{Fwd: rfc.FwdPartial, Tier: coopcache.TierOrigin}})
	}
	if x.missed(rfc.FwdMiss); !errors.Is(err, body.ErrLost) {
		return x.fail(err)
	}
	x.s.usable = false
	return phaseMiss
}

// fetch asks the origin, and makes a reply of its answer.
func (x *exchange) fetch() phase {
	q, s, p := &x.q, &x.s, &x.reply
	q.visit()
	f := x.c.newFetch(*q, *s, x.lease)
	f.relief, x.lease, x.relief = x.relief, nil, nil
	var o outcome
	if x.cover.limited() {
		o = x.fetchInTime(f)
	} else {
		o = f.run()
	}
	*p = reply{cacheStatus: rfc.CacheStatus{Fwd: x.fwd, FwdStatus: o.status, Stored: o.stored, Tier: coopcache.TierOrigin}}
	switch o.kind {
	case outcomeFailed:
		return x.fail(o.err)
	case outcomePrivate:
		p.call = o.call
	case outcomeNotModified:
		p.shape(q.r, &o.rec)
	case outcomeNew:
		if !p.shape(q.r, &o.rec) {
			o.keeper.Leave()
			x.outlasted = o.rec.Length != 0
			break
		}
		p.body = x.newReader(o.rec)
		p.body.Lead(o.keeper)
		x.outlasted = p.body.Outlasted()
	case outcomeValidated:
		p.cacheStatus.Tier = s.tier
		s.rec, s.version = o.rec, max(s.version, o.version)
		if err := x.withBody(); err != nil {
			return x.withoutBody(err)
		}
	case outcomeStale:
		return x.stale(o.status)
	case outcomeMismatch:
		s.usable = false
		return phaseMiss
	case outcomeAskAgain:
		q.verbatim = true
		return phaseLookup
	}
	if o.wantWhole {
		x.refresh()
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
