package httpcache

import (
	"context"
	"errors"
	"net/http"

	"github.com/coopcache/coopcache/httpcache/internal/body"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/purge"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/storage"
	"github.com/coopcache/coopcache/httpcache/internal/work"
)

// An outcomeKind is how a fetch ended.
type outcomeKind int

const (
	outcomeFailed      outcomeKind = iota // there is no response, and err says why
	outcomePrivate                        // call is for this client alone
	outcomeNotModified                    // rec is for this client alone, which has its body already
	outcomeNew                            // rec is new, and keeper has its body
	outcomeValidated                      // rec is the stored response, brought up to date
	outcomeStale                          // the origin failed, and the stored response may stand in
	outcomeMismatch                       // a 304 named another response than the stored one
	outcomeAskAgain                       // the cache changed the request, and the answer does not serve the client
)

// An outcome is what a fetch returns to the request that made it.
type outcome struct {
	kind   outcomeKind
	err    error
	status int // the origin's
	call   *origin.Call
	keeper *body.Keeper
	rec    record.Record // with the fields that only this client gets

	stored    bool
	version   uint64 // of the slot, if it was written
	wantWhole bool   // the response can be stored only by a request without a range
}

// discard frees an outcome that no client will read.
func (o *outcome) discard() {
	if o.call != nil {
		o.call.Close()
	}
	if o.keeper != nil {
		o.keeper.Leave()
	}
}

// A fetch is one request to the origin for a slot's response.
type fetch struct {
	c      *Cache
	q      request
	s      slot
	policy Policy
	lease  *storage.Lease // nil if it runs beside any others
	relief *storage.Lease // see exchange.relieve
	scope  work.Scope     // for the store's calls, which go on if the client leaves

	// Read before the origin is asked, so that a purge after that is seen.
	watch purge.Watch
	alias purge.Binding
	stamp record.Stamp

	// How the request was changed for the store's sake.
	validating, unconditional, widened bool

	oneRange bool // a 200 to the request that was sent means that the origin serves no ranges

	kept bool // a goroutine has taken over the lease and the scope, to store the body
}

func (c *Cache) newFetch(q request, s slot, lease *storage.Lease) *fetch {
	f := &fetch{c: c, q: q, s: s, lease: lease, scope: c.pool.NewScope(context.WithoutCancel(q.r.Context()))}
	f.q.r = q.r.Clone(q.r.Context()) // the fetch may outlast the client's own
	return f
}

// run asks the origin, stores what it may, and sees that the lease ends.
func (f *fetch) run() (o outcome) {
	defer func() {
		if v := recover(); v != nil {
			o = outcome{err: f.c.pool.Recovered(v)}
		}
		if f.relief.PassOn(); !f.kept {
			f.end()
		}
	}()
	call, err := f.send(f.prepare())
	if err != nil {
		return f.failed(err)
	}
	return f.sort(call)
}

func (f *fetch) end() {
	f.lease.PassOn()
	f.scope.Cancel()
}

// prepare returns the request for the origin. Unless the response is known not to
// be stored, that asks for what can be: a body although the client has one, and whole chunks.
func (f *fetch) prepare() *http.Request {
	c, q, s, ctx := f.c, &f.q, &f.s, f.scope.Ctx
	if f.policy = (Policy{c.cfg.StaleIfError, c.cfg.MaxObjectBytes}); c.cfg.Policy != nil {
		f.policy = c.cfg.Policy(q.r, f.policy)
	}
	f.stamp, f.watch = c.purges.Current(ctx).Stamp(), c.tags.Watch(ctx)
	if public, ok := q.public(); ok {
		f.alias = c.tags.BindAlias(ctx, public.path)
	}
	// A response that was purged since the lookup must not come back by a 304.
	s.live = s.live && c.stillStored(ctx, q, s)
	s.usable = s.usable && s.live

	out := q.r.Clone(q.r.Context())
	h, fills := out.Header, !q.verbatim && s.rec.Kind != record.KindPass && (f.lease != nil || s.rec.Kind != record.KindNone)
	if f.validating = s.usable && s.rec.Kind == record.KindResponse && s.rec.Validatable(); f.validating {
		s.rec.AskIfModified(h)
	} else if f.unconditional = fills && rfc.Conditional(h); f.unconditional {
		delete(h, "If-None-Match")
		delete(h, "If-Modified-Since")
	}
	if wide := rfc.WidenRange(h, f.chunkSize()); wide != "" && fills && q.r.Method != http.MethodHead {
		f.widened = wide != h.Get("Range") || len(h["If-Range"]) > 0
		h.Set("Range", wide)
		delete(h, "If-Range") // which would let the origin omit fields
	}
	f.oneRange = rfc.OneRange(h)
	return out
}

func (f *fetch) send(out *http.Request) (*origin.Call, error) {
	defer f.mindRelief()()
	return f.q.next.Send(out, !f.q.background)
}

// sort chooses what becomes of the origin's answer.
func (f *fetch) sort(call *origin.Call) outcome {
	if fault := rfc.FaultOf(call.Status, call.Header); fault == rfc.NoFault {
		f.c.health.Answered(f.q.server(), f.s.key)
		f.endRelief()
	} else if f.covered(fault) {
		call.Close()
		if rfc.MadeByProxy(call.Status, call.Header) {
			return outcome{kind: outcomeStale}
		}
		return outcome{kind: outcomeStale, status: call.Status}
	}
	switch {
	case rfc.Passing(call.Status) && f.s.live && !rfc.Passing(f.s.rec.Status):
		return f.pass(call) // even if it may be stored, it must not replace the response
	case f.deniesChange(call):
		return f.pass(call)
	case f.validating && call.Status == http.StatusNotModified:
		return f.freshen(call)
	case f.q.r.Method == http.MethodHead:
		return f.keepHead(call)
	case call.Status == http.StatusPartialContent:
		return f.keepPartial(call)
	}
	d, ok := f.admit(call.Head, call.Length())
	if !ok || rfc.Passing(call.Status) && !f.keepsVariants(&d) {
		return f.pass(call)
	}
	d.note.Sequential = call.Status == http.StatusOK && f.oneRange
	return f.keep(call, d, rfc.Span{End: d.Length})
}

// deniesChange reports whether the origin may have refused a request only because
// the cache changed it. A signature can cover the range and the conditions.
func (f *fetch) deniesChange(call *origin.Call) bool {
	return (f.unconditional || f.widened) && (call.Status == http.StatusUnauthorized || call.Status == http.StatusForbidden)
}

// covered notes a fault of the origin, and reports whether the stored response
// stands in. If so it tells the waiters, so that they do not all ask for themselves.
func (f *fetch) covered(fault rfc.Fault) bool {
	c, q, s := f.c, &f.q, &f.s
	if s.usable {
		c.health.Failed(q.server(), s.key, fault, c.pool.Clock.Now())
	}
	if fault > c.covers(q, s) || !c.stillStored(f.scope.Ctx, q, s) {
		return false
	}
	f.lease.Release(storage.Faulted(fault))
	return true
}

// failed ends a fetch that got no response.
func (f *fetch) failed(err error) outcome {
	ctx, fault := f.q.r.Context(), rfc.Unreachable
	silence, silent := errors.AsType[*origin.Silence](err)
	switch {
	case errors.Is(context.Cause(ctx), origin.ErrSilent) || f.q.background && ctx.Err() != nil:
		fault = rfc.Hung
	case ctx.Err() != nil:
		return outcome{err: context.Cause(ctx)}
	case silent:
		fault = rfc.FaultOf(silence.Status, nil)
		if f.s.live && silence.Status != 0 && !rfc.Passing(silence.Status) && f.q.r.Method != http.MethodHead {
			f.markPass() // as for a 403 or 404 that the handler had written
		}
	case work.IsCrash(err):
		fault = rfc.Erring
	}
	if fault != rfc.NoFault && f.covered(fault) {
		return outcome{kind: outcomeStale}
	}
	f.lease.Release(storage.ErrGoAlone)
	return outcome{err: err}
}

// pass ends a fetch whose response may not be stored.
func (f *fetch) pass(call *origin.Call) outcome {
	f.c.pool.Counts.Uncacheable.Add(1)
	switch status := call.Status; {
	case rfc.Passing(status):
	case (status == http.StatusNotModified || status == http.StatusRequestedRangeNotSatisfiable) && f.q.rules.Shareable(f.q.r, call.Head):
		return f.private(call, storage.ErrLookAgain) // it answers this request's own conditions
	default:
		f.markPass()
	}
	return f.private(call, storage.ErrGoAlone)
}

// private ends a fetch whose response goes to its own client alone, and tells the
// waiters why. The client gets the answer to the request that it made, and not to the one that was sent.
func (f *fetch) private(call *origin.Call, why error) outcome {
	f.lease.Release(why)
	o := outcome{kind: outcomePrivate, call: call, status: call.Status}
	if !f.unconditional && !f.widened || call.Hijacked() {
		return o
	}
	asked, head := f.q.r.Header, call.Head
	got, length, ranged := rfc.ParseContentRange(call.Header)
	if call.Status == http.StatusPartialContent {
		head = wholeHead(call)
	}
	resp := rfc.Describe(head)
	resp.Length = length
	switch status, want, several := resp.SelectRange(asked); {
	case f.unconditional && resp.NotModified(asked):
		o = outcome{kind: outcomeNotModified, rec: record.Record{Response: resp}, status: call.Status}
	case f.deniesChange(call):
		o = outcome{kind: outcomeAskAgain}
	case !f.widened || !call.Partial() && call.Status != http.StatusRequestedRangeNotSatisfiable:
		return o
	case ranged && call.Status == http.StatusPartialContent && call.Status == status && several == nil && got.Start <= want.Start && want.Start < got.End && !field.Encoded(call.Header):
		call.Trim(got, rfc.Span{Start: want.Start, End: min(want.End, got.End)}, length)
		return o
	default:
		o = outcome{kind: outcomeAskAgain}
	}
	call.Close()
	return o
}
