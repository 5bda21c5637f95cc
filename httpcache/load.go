package httpcache

import (
	"bytes"
	"context"
	"maps"
	"net/http"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// load asks the origin, and returns what the slot should now hold.
func (f *flight) load() (coopcache.Object, error) {
	c, q, s := f.c, &f.q, &f.s
	f.watch = c.watchTags(f.ctx)
	// A response that was purged since the lookup must not come back by a 304.
	s.usable = s.usable && c.stillStored(f.ctx, q, s)
	validating := s.usable && s.rec.Validatable()
	out := q.r.Clone(q.r.Context())
	if validating {
		s.rec.AskIfModified(out.Header)
	}
	call, err := c.send(q, out, q.client)
	f.unlink()
	if err != nil {
		return f.failed(err)
	}
	switch {
	case rfc.Failure(call.Status) && f.mayServeStale():
		call.close()
		o := outcome{kind: outcomeStale}
		if !rfc.MadeByProxy(call.Status, call.Header) {
			o.status = call.Status
		}
		f.deliver(o)
		return coopcache.Object{}, coopcache.ErrPrivate
	case validating && call.Status == http.StatusNotModified:
		return f.freshen(call)
	case q.r.Method == http.MethodHead:
		return f.compareHead(call)
	case call.Status == http.StatusPartialContent:
		return f.keepPartial(call)
	}
	cand, ok := c.admit(q, call.Head)
	if !ok {
		return f.pass(call)
	}
	return f.keep(call, cand, call.length())
}

func (f *flight) mayServeStale() bool {
	return f.s.usable && f.s.rec.CoversError(&f.q.directives, f.c.clock.Now()) && f.c.stillStored(f.ctx, &f.q, &f.s)
}

// failed ends a flight that got no response.
func (f *flight) failed(err error) (coopcache.Object, error) {
	if f.q.r.Context().Err() != nil {
		// With its context ended, the lease passes to one waiter.
		f.cancel()
		return coopcache.Object{}, f.ctx.Err()
	}
	if f.mayServeStale() {
		f.deliver(outcome{kind: outcomeStale})
	} else {
		f.deliver(outcome{err: err})
	}
	return coopcache.Object{}, coopcache.ErrPrivate
}

// pass hands the leader a response that is not stored.
func (f *flight) pass(call *call) (coopcache.Object, error) {
	f.c.counts.uncacheable.Add(1)
	status := call.Status
	shareable := f.c.rules(&f.q).Shareable(f.q.r, call.Head)
	f.deliver(outcome{kind: outcomePrivate, call: call, status: status})
	switch {
	case status >= 500: // a passing fault must not cost the stored response
		return coopcache.Object{}, coopcache.ErrPrivate
	case shareable && (status == http.StatusNotModified || status == http.StatusPartialContent ||
		status == http.StatusRequestedRangeNotSatisfiable):
		return coopcache.Object{}, errRetry
	}
	return f.passMarker()
}

func (f *flight) passMarker() (coopcache.Object, error) {
	s := &f.s
	marker := record.Record{Kind: record.KindPass, ID: s.rec.ID, Response: rfc.Response{Received: f.c.clock.Now()}}
	switch {
	case s.rec.Kind != record.KindPass:
		marker.ID = f.c.newID()
	case marker.Received.Sub(s.rec.Received) < record.PassLifetime/2:
		return coopcache.Object{}, coopcache.ErrPrivate
	}
	if s.indexID != 0 && !f.c.enlist(f.ctx, f.q.key, s) {
		return coopcache.Object{}, coopcache.ErrPrivate
	}
	return marker.Object(), nil
}

// keep starts a fill for a new response, which the leader reads at once.
func (f *flight) keep(call *call, cand draft, length int64) (coopcache.Object, error) {
	c := f.c
	var unpurged bool
	if cand.Tokens, unpurged = c.bindTags(f.ctx, f.watch, cand.tags); !unpurged {
		f.deliver(outcome{kind: outcomePrivate, call: call, status: call.Status})
		return coopcache.Object{}, errRetry
	}
	if !call.unlink() { // the leader left just now, and its call is being cancelled
		call.close()
		return f.failed(context.Canceled)
	}
	cand.ID, cand.Length, cand.ChunkSize = c.newID(), length, c.cfg.ChunkBytes-record.ChunkHeaderBytes
	// A body that was coded or decoded on its way often keeps the validator of the
	// other form, and then only its length can show that a range is not of it.
	if call.resp.Uncompressed || field.Encoded(call.Header) && length == field.UnknownLength {
		cand.Flags.Set(rfc.FlagRepairable, false)
	}
	f.keeper = c.startFill(f.ctx, f.q.key, call, cand.Record)
	o := outcome{kind: outcomeFill, fill: f.keeper.fill, key: f.s.key, rec: cand.Record, status: call.Status, stored: true}
	o.rec.Fields = cand.own
	if length == 0 {
		f.held = &o // its header is all of it, and must not overtake the store
	} else {
		f.deliver(o)
	}
	var ok bool
	if cand.Record, ok = f.keeper.prepare(); !ok {
		return coopcache.Object{}, errRetry
	}
	return f.place(&cand)
}

// keepPartial stores a 206 that is the whole body as a 200. Of any other it
// stores only the header, if repairs can fetch the chunks when they are wanted.
func (f *flight) keepPartial(call *call) (coopcache.Object, error) {
	part, length, ok := rfc.ParseContentRange(call.Header)
	whole := call.Head
	whole.Status, whole.Header = http.StatusOK, call.Header.Clone()
	for _, name := range []string{"Content-Range", "Content-Digest", "Content-Md5"} {
		delete(whole.Header, name)
	}
	cand, admitted := f.c.admit(&f.q, whole)
	switch {
	case !ok || !admitted || len(f.q.r.Header["If-Range"]) > 0: // which lets the origin omit fields
		return f.pass(call)
	case part == rfc.Span{Start: 0, End: length} && call.length() == length:
		return f.keep(call, cand, length)
	case !cand.Flags.Has(rfc.FlagRepairable) || field.Encoded(call.Header): // the range alone may have been compressed
		return f.pass(call)
	}
	f.held = &outcome{kind: outcomePrivate, call: call, status: call.Status}
	if cand.Tokens, ok = f.c.bindTags(f.ctx, f.watch, cand.tags); !ok {
		return coopcache.Object{}, errRetry
	}
	cand.ID, cand.Length, cand.ChunkSize = f.c.newID(), length, f.c.cfg.ChunkBytes-record.ChunkHeaderBytes
	return f.place(&cand)
}

// bodyFields describe the stored bytes, so no 304 may change them (RFC 9111 §3.2).
var bodyFields = []string{"Content-Encoding", "Content-Range", "Content-Md5", "Content-Digest", "Etag", "Trailer"}

// freshen updates the stored response from a 304 or a HEAD (RFC 9111 §4.3.4).
func (f *flight) freshen(call *call) (coopcache.Object, error) {
	call.close()
	old := &f.s.rec
	if !old.ConfirmedBy(call.Header) {
		f.held = &outcome{kind: outcomeMismatch}
		return coopcache.Object{}, errRetry
	}
	f.c.counts.revalidated.Add(1)
	update := call.EndToEnd()
	for _, name := range bodyFields {
		delete(update, name)
	}
	merged := rfc.Head{Status: old.Status, Header: old.Fields.Header(), Sent: call.Sent, Received: call.Received}
	maps.Copy(merged.Header, update)

	cand, ok := f.c.admit(&f.q, merged)
	cand.ID, cand.Length, cand.ChunkSize = old.ID, old.Length, old.ChunkSize
	cand.Body, cand.Trailer = old.Body, old.Trailer
	cand.Flags.Set(rfc.FlagRepairable, old.Flags.Has(rfc.FlagRepairable) && old.SameValidators(merged.Header))
	f.held = &outcome{kind: outcomeValidated, rec: cand.Record, status: call.Status}
	f.held.rec.Fields = cand.own
	if !ok {
		f.c.counts.uncacheable.Add(1)
		return f.passMarker()
	}
	// The watch lets by a purge that began before it, but this body is older still.
	if cand.Tokens, ok = f.c.bindTags(f.ctx, f.watch, cand.tags); !ok || !f.c.tokensHold(f.ctx, old.Tokens) {
		return coopcache.Object{}, errRetry
	}
	return f.place(&cand)
}

// compareHead updates or drops the stored response by the answer to a HEAD (RFC 9111 §4.3.5).
func (f *flight) compareHead(call *call) (coopcache.Object, error) {
	if old := &f.s.rec; f.s.usable && call.Status == http.StatusOK {
		length := call.length()
		if old.Status == http.StatusOK && old.SameValidators(call.Header) && (length == field.UnknownLength || length == old.Length) {
			return f.freshen(call)
		}
		f.c.drop(f.ctx, f.s.key, old.ID)
	}
	f.deliver(outcome{kind: outcomePrivate, call: call, status: call.Status})
	return coopcache.Object{}, errRetry
}

// place returns what the slot must hold so that requests find a response.
func (f *flight) place(cand *draft) (coopcache.Object, error) {
	c, q, s := f.c, &f.q, &f.s
	obj, vary := cand.Object(), rfc.EncodeVary(cand.vary)
	f.key, f.placed = s.key, true
	if s.indexID != 0 && bytes.Equal(vary, s.vary) {
		if !c.enlist(f.ctx, q.key, s) {
			return coopcache.Object{}, errRetry
		}
		return obj, nil
	}
	f.key = q.key
	if len(vary) > 0 || q.partition != "" {
		// No one can find this variant unless its new index is stored, so it undoes no purge.
		d := rfc.SelectVariant(q.partition, q.r.Header, vary)
		index := record.Record{Kind: record.KindIndex, ID: c.newID(), Vary: vary, Variants: d[:]}
		f.key = record.VariantKey(q.key, index.ID, d)
		if !c.create(f.ctx, f.key, obj) {
			return coopcache.Object{}, coopcache.ErrPrivate
		}
		obj = index.Object()
	}
	if s.indexID == 0 {
		return obj, nil
	}
	// The origin has changed its Vary, so the old index goes, with all its variants.
	f.swapped = c.swap(f.ctx, q.key, s.indexID, s.indexVersion, func(record.Record) coopcache.Object { return obj })
	return coopcache.Object{}, errRetry
}
