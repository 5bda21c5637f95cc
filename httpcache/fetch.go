package httpcache

import (
	"context"
	"errors"
	"maps"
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
	outcomeFailed    outcomeKind = iota // there is no response, and err says why
	outcomePrivate                      // call is for this client alone
	outcomeNew                          // rec is new, and keeper has its body
	outcomeValidated                    // rec is the stored response, brought up to date
	outcomeStale                        // the origin failed, and the stored response may stand in
	outcomeMismatch                     // a 304 named another response than the stored one
)

// An outcome is what a fetch returns to the request that made it.
type outcome struct {
	kind   outcomeKind
	err    error
	status int // the origin's
	call   *origin.Call
	keeper *body.Keeper
	rec    record.Record // with the fields that only this client gets

	stored  bool
	version uint64 // of the slot, if it was written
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
	c     *Cache
	q     request
	s     slot
	lease *storage.Lease // nil if it runs beside any others
	scope work.Scope     // for the store's calls, which go on if the client leaves
	watch purge.Watch
	alias purge.Binding
	kept  bool // a goroutine has taken over the lease and the scope, to store the body
}

// fetch asks the origin, stores what it may, and sees that the lease ends.
func (c *Cache) fetch(q request, s slot, lease *storage.Lease) (o outcome) {
	f := &fetch{c: c, q: q, s: s, lease: lease, scope: c.pool.NewScope(context.WithoutCancel(q.r.Context()))}
	f.q.r = q.r.Clone(q.r.Context())
	defer func() {
		if v := recover(); v != nil {
			o = outcome{err: c.pool.Recovered(v)}
		}
		if !f.kept {
			f.end()
		}
	}()
	return f.run()
}

func (f *fetch) end() {
	f.lease.PassOn()
	f.scope.Cancel()
}

func (f *fetch) run() outcome {
	c, q, s := f.c, &f.q, &f.s
	f.watch = c.tags.Watch(f.scope.Ctx)
	if public, ok := q.public(); ok {
		f.alias = c.tags.BindAlias(f.scope.Ctx, public.path)
	}
	// A response that was purged since the lookup must not come back by a 304.
	s.usable = s.usable && c.stillStored(f.scope.Ctx, q, s)
	validating := s.usable && s.rec.Validatable()
	out := q.r.Clone(q.r.Context())
	if validating {
		s.rec.AskIfModified(out.Header)
	}
	call, err := q.next.Send(out, !q.background)
	switch {
	case err != nil:
		return f.failed(err)
	case rfc.Failure(call.Status) && f.mayServeStale():
		call.Close()
		f.lease.Release(storage.ErrGoAlone)
		if rfc.MadeByProxy(call.Status, call.Header) {
			return outcome{kind: outcomeStale}
		}
		return outcome{kind: outcomeStale, status: call.Status}
	case validating && call.Status == http.StatusNotModified:
		return f.freshen(call)
	case q.r.Method == http.MethodHead:
		return f.compareHead(call)
	case call.Status == http.StatusPartialContent:
		return f.keepPartial(call)
	}
	d, ok := f.admit(call.Head)
	if !ok {
		return f.pass(call)
	}
	return f.keep(call, d, call.Length())
}

func (f *fetch) mayServeStale() bool {
	return f.s.usable && f.s.rec.CoversError(&f.q.directives, f.c.pool.Clock.Now()) && f.c.stillStored(f.scope.Ctx, &f.q, &f.s)
}

// failed ends a fetch that got no response.
func (f *fetch) failed(err error) outcome {
	if ctx := f.q.r.Context(); ctx.Err() != nil {
		return outcome{err: context.Cause(ctx)}
	}
	defer f.lease.Release(storage.ErrGoAlone)
	silence, silent := errors.AsType[*origin.Silence](err)
	if (!silent || rfc.Failure(silence.Status)) && f.mayServeStale() {
		return outcome{kind: outcomeStale}
	}
	return outcome{err: err}
}

// private ends a fetch whose response goes to its own client alone, and tells the waiters why.
func (f *fetch) private(call *origin.Call, why error) outcome {
	f.lease.Release(why)
	return outcome{kind: outcomePrivate, call: call, status: call.Status}
}

// pass ends a fetch whose response may not be stored.
func (f *fetch) pass(call *origin.Call) outcome {
	f.c.pool.Counts.Uncacheable.Add(1)
	switch status := call.Status; {
	case status >= 500: // a passing fault must not cost the stored response
	case (status == http.StatusNotModified || status == http.StatusPartialContent ||
		status == http.StatusRequestedRangeNotSatisfiable) && f.q.rules.Shareable(f.q.r, call.Head):
		return f.private(call, storage.ErrLookAgain)
	default:
		f.markPass()
	}
	return f.private(call, storage.ErrGoAlone)
}

// keep starts to move the body of a new response, which the client reads at once.
func (f *fetch) keep(call *origin.Call, d draft, length int64) outcome {
	if !f.bind(&d) {
		return f.private(call, storage.ErrLookAgain)
	}
	if !call.Unlink() { // the client left just now, and its call is being cancelled
		call.Close()
		return f.failed(context.Canceled)
	}
	f.identify(&d, length)
	// A body that was coded or decoded on its way often keeps the validator of the
	// other form, and then only its length can show that a range is not of it.
	if call.Resp.Uncompressed || field.Encoded(call.Header) && length == field.UnknownLength {
		d.Flags.Set(rfc.FlagRepairable, false)
	}
	keeper := f.c.bodies.StartFill(f.scope.Ctx, f.q.key, call, d.Record)
	o := outcome{kind: outcomeNew, keeper: keeper, rec: d.forClient(), status: call.Status, stored: true}
	// An empty response is all in its header, which must not overtake the store.
	if f.kept = length != 0 && f.c.pool.Go(func() { defer f.end(); f.store(keeper, d) }); !f.kept {
		o.stored = f.store(keeper, d)
	}
	return o
}

// store stores a new response: its record, and then any chunks as they arrive.
func (f *fetch) store(keeper *body.Keeper, d draft) bool {
	var at placement
	defer func() {
		if v := recover(); v != nil { // of the store
			_ = f.c.pool.Recovered(v)
		}
		f.lease.Release(storage.ErrLookAgain)
		keeper.Finish(at.key, at.stored)
	}()
	var whole bool
	if d.Record, whole = keeper.Prepare(); whole {
		at = f.place(&d)
	}
	return at.stored
}

// keepPartial stores a 206 that is the whole body as a 200. Of any other it
// stores only the header, if repairs can fetch the chunks when they are wanted.
func (f *fetch) keepPartial(call *origin.Call) outcome {
	part, length, ok := rfc.ParseContentRange(call.Header)
	whole := call.Head
	whole.Status, whole.Header = http.StatusOK, call.Header.Clone()
	for _, name := range []string{"Content-Range", "Content-Digest", "Content-Md5"} {
		delete(whole.Header, name)
	}
	d, admitted := f.admit(whole)
	switch {
	case !ok || !admitted || len(f.q.r.Header["If-Range"]) > 0: // which lets the origin omit fields
		return f.pass(call)
	case part == rfc.Span{End: length} && call.Length() == length:
		return f.keep(call, d, length)
	case !d.Flags.Has(rfc.FlagRepairable) || field.Encoded(call.Header): // the range alone may have been compressed
		return f.pass(call)
	}
	var at placement
	if f.bind(&d) {
		f.identify(&d, length)
		at = f.place(&d)
	}
	o := f.private(call, storage.ErrLookAgain)
	o.stored = at.stored
	return o
}

// bodyFields describe the stored bytes, so no 304 may change them (RFC 9111 §3.2).
var bodyFields = []string{"Content-Encoding", "Content-Range", "Content-Md5", "Content-Digest", "Etag", "Trailer"}

// freshen updates the stored response from a 304 or a HEAD (RFC 9111 §4.3.4).
func (f *fetch) freshen(call *origin.Call) outcome {
	call.Close()
	old := &f.s.rec
	if !old.ConfirmedBy(call.Header) {
		f.lease.Release(storage.ErrLookAgain)
		return outcome{kind: outcomeMismatch}
	}
	f.c.pool.Counts.Revalidated.Add(1)
	update := call.EndToEnd()
	for _, name := range bodyFields {
		delete(update, name)
	}
	merged := rfc.Head{Status: old.Status, Header: old.Fields.Header(), Sent: call.Sent, Received: call.Received}
	maps.Copy(merged.Header, update)

	d, ok := f.admit(merged)
	d.ID, d.Length, d.ChunkSize = old.ID, old.Length, old.ChunkSize
	d.Body, d.Trailer = old.Body, old.Trailer
	d.Flags.Set(rfc.FlagRepairable, old.Flags.Has(rfc.FlagRepairable) && old.SameValidators(merged.Header))
	o := outcome{kind: outcomeValidated, rec: d.forClient(), status: call.Status}
	switch {
	case !ok:
		f.c.pool.Counts.Uncacheable.Add(1)
		o.version = f.markPass()
	// The watch sees only purges made during this request. The stored body is
	// older, so check its tags again.
	case f.bind(&d) && f.c.tags.Hold(f.scope.Ctx, old.Tokens):
		at := f.place(&d)
		o.stored, o.version = at.stored, at.version
	}
	f.lease.Release(storage.ErrLookAgain)
	return o
}

// compareHead updates or drops the stored response by the answer to a HEAD (RFC 9111 §4.3.5).
func (f *fetch) compareHead(call *origin.Call) outcome {
	if old := &f.s.rec; f.s.usable && call.Status == http.StatusOK {
		length := call.Length()
		if old.Status == http.StatusOK && old.SameValidators(call.Header) && (length == field.UnknownLength || length == old.Length) {
			return f.freshen(call)
		}
		f.c.store.DeleteIf(f.scope.Ctx, f.s.key, old.ID)
	}
	return f.private(call, storage.ErrLookAgain)
}
