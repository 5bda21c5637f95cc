package httpcache

import (
	"bytes"
	"context"
	"maps"
	"net/http"

	"github.com/coopcache/coopcache"
)

// load asks the origin, and returns what the slot should now hold.
func (f *flight) load() (coopcache.Object, error) {
	c, q, s := f.c, &f.q, &f.s
	f.watch = c.watchTags(f.ctx)
	// A response that was purged since the lookup must not come back by a 304.
	s.usable = s.usable && c.stillStored(f.ctx, q, s)
	validating := s.usable && s.rec.validatable()
	out := q.r.Clone(q.r.Context())
	if validating {
		s.rec.askIfModified(out.Header)
	}
	call, err := c.send(q, out, q.client)
	f.unlink()
	if err != nil {
		return f.failed(err)
	}
	switch {
	case failure(call.status) && f.mayServeStale():
		call.close()
		o := outcome{kind: outcomeStale}
		if !madeByProxy(call.status, call.header) {
			o.status = call.status
		}
		f.deliver(o)
		return coopcache.Object{}, coopcache.ErrPrivate
	case validating && call.status == http.StatusNotModified:
		return f.freshen(call)
	case q.r.Method == http.MethodHead:
		return f.compareHead(call)
	case call.status == http.StatusPartialContent:
		return f.keepPartial(call)
	}
	cand, ok := c.admit(q, call.head)
	if !ok {
		return f.pass(call)
	}
	return f.keep(call, cand, call.length())
}

// failure lists the statuses that RFC 5861 §4 calls errors.
func failure(status int) bool {
	return status == http.StatusInternalServerError || status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout
}

func (f *flight) mayServeStale() bool {
	return f.s.usable && f.s.rec.coversError(&f.q.directives, f.c.clock.Now()) && f.c.stillStored(f.ctx, &f.q, &f.s)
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
	status := call.status
	shareable := f.c.shareable(&f.q, call.head)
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
	marker := record{kind: kindPass, id: s.rec.id, received: f.c.clock.Now()}
	switch {
	case s.rec.kind != kindPass:
		marker.id = f.c.newID()
	case marker.received.Sub(s.rec.received) < passLifetime/2:
		return coopcache.Object{}, coopcache.ErrPrivate
	}
	if s.indexID != 0 && !f.c.enlist(f.ctx, f.q.key, s) {
		return coopcache.Object{}, coopcache.ErrPrivate
	}
	return marker.object(), nil
}

// keep starts a fill for a new response, which the leader reads at once.
func (f *flight) keep(call *call, cand candidate, length int64) (coopcache.Object, error) {
	c := f.c
	var unpurged bool
	if cand.tokens, unpurged = c.bindTags(f.ctx, f.watch, cand.tags); !unpurged {
		f.deliver(outcome{kind: outcomePrivate, call: call, status: call.status})
		return coopcache.Object{}, errRetry
	}
	if !call.unlink() { // the leader left just now, and its call is being cancelled
		call.close()
		return f.failed(context.Canceled)
	}
	cand.id, cand.length, cand.chunkSize = c.newID(), length, c.cfg.ChunkBytes-chunkHeaderBytes
	// A body that was coded or decoded on its way often keeps the validator of the
	// other form, and then only its length can show that a range is not of it.
	if call.resp.Uncompressed || encoded(call.header) && length == unknownLength {
		cand.flags.set(flagRepairable, false)
	}
	f.keeper = c.startFill(f.ctx, f.q.key, call, cand.record)
	o := outcome{kind: outcomeFill, fill: f.keeper.fill, key: f.s.key, rec: cand.record, status: call.status, stored: true}
	o.rec.fields = cand.own
	if length == 0 {
		f.held = &o // its header is all of it, and must not overtake the store
	} else {
		f.deliver(o)
	}
	var ok bool
	if cand.record, ok = f.keeper.prepare(); !ok {
		return coopcache.Object{}, errRetry
	}
	return f.place(&cand)
}

// keepPartial stores a 206 that is the whole body as a 200. Of any other it
// stores only the header, if repairs can fetch the chunks when they are wanted.
func (f *flight) keepPartial(call *call) (coopcache.Object, error) {
	part, length, ok := parseContentRange(call.header)
	whole := call.head
	whole.status, whole.header = http.StatusOK, call.header.Clone()
	for _, name := range []string{"Content-Range", "Content-Digest", "Content-Md5"} {
		delete(whole.header, name)
	}
	cand, admitted := f.c.admit(&f.q, whole)
	switch {
	case !ok || !admitted || len(f.q.r.Header["If-Range"]) > 0: // which lets the origin omit fields
		return f.pass(call)
	case part == span{0, length} && call.length() == length:
		return f.keep(call, cand, length)
	case !cand.flags.has(flagRepairable) || encoded(call.header): // the range alone may have been compressed
		return f.pass(call)
	}
	f.held = &outcome{kind: outcomePrivate, call: call, status: call.status}
	if cand.tokens, ok = f.c.bindTags(f.ctx, f.watch, cand.tags); !ok {
		return coopcache.Object{}, errRetry
	}
	cand.id, cand.length, cand.chunkSize = f.c.newID(), length, f.c.cfg.ChunkBytes-chunkHeaderBytes
	return f.place(&cand)
}

// bodyFields describe the stored bytes, so no 304 may change them (RFC 9111 §3.2).
var bodyFields = []string{"Content-Encoding", "Content-Range", "Content-Md5", "Content-Digest", "Etag", "Trailer"}

// freshen updates the stored response from a 304 or a HEAD (RFC 9111 §4.3.4).
func (f *flight) freshen(call *call) (coopcache.Object, error) {
	call.close()
	old := &f.s.rec
	if !old.confirmedBy(call.header) {
		f.held = &outcome{kind: outcomeMismatch}
		return coopcache.Object{}, errRetry
	}
	f.c.counts.revalidated.Add(1)
	update := call.endToEnd()
	for _, name := range bodyFields {
		delete(update, name)
	}
	merged := head{status: old.status, header: old.fields.header(), sent: call.sent, received: call.received}
	maps.Copy(merged.header, update)

	cand, ok := f.c.admit(&f.q, merged)
	cand.id, cand.length, cand.chunkSize = old.id, old.length, old.chunkSize
	cand.body, cand.trailer = old.body, old.trailer
	cand.flags.set(flagRepairable, old.flags.has(flagRepairable) && old.sameValidators(merged.header))
	f.held = &outcome{kind: outcomeValidated, rec: cand.record, status: call.status}
	f.held.rec.fields = cand.own
	if !ok {
		f.c.counts.uncacheable.Add(1)
		return f.passMarker()
	}
	// The watch lets by a purge that began before it, but this body is older still.
	if cand.tokens, ok = f.c.bindTags(f.ctx, f.watch, cand.tags); !ok || !f.c.tokensHold(f.ctx, old.tokens) {
		return coopcache.Object{}, errRetry
	}
	return f.place(&cand)
}

// compareHead updates or drops the stored response by the answer to a HEAD (RFC 9111 §4.3.5).
func (f *flight) compareHead(call *call) (coopcache.Object, error) {
	if old := &f.s.rec; f.s.usable && call.status == http.StatusOK {
		length := call.length()
		if old.status == http.StatusOK && old.sameValidators(call.header) && (length == unknownLength || length == old.length) {
			return f.freshen(call)
		}
		f.c.drop(f.ctx, f.s.key, old.id)
	}
	f.deliver(outcome{kind: outcomePrivate, call: call, status: call.status})
	return coopcache.Object{}, errRetry
}

// place returns what the slot must hold so that requests find a response.
func (f *flight) place(cand *candidate) (coopcache.Object, error) {
	c, q, s := f.c, &f.q, &f.s
	obj, vary := cand.object(), encodeVary(cand.vary)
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
		d := selectVariant(q, vary)
		index := record{kind: kindIndex, id: c.newID(), vary: vary, variants: d[:]}
		f.key = variantKey(q.key, index.id, d)
		if !c.create(f.ctx, f.key, obj) {
			return coopcache.Object{}, coopcache.ErrPrivate
		}
		obj = index.object()
	}
	if s.indexID == 0 {
		return obj, nil
	}
	// The origin has changed its Vary, so the old index goes, with all its variants.
	f.swapped = c.swap(f.ctx, q.key, s.indexID, s.indexVersion, func(record) coopcache.Object { return obj })
	return coopcache.Object{}, errRetry
}
