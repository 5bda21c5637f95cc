package httpcache

import (
	"context"
	"maps"
	"net/http"

	"github.com/coopcache/coopcache/httpcache/internal/body"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/storage"
)

// maxWholeBytes is the largest body that is fetched whole for a client that wanted a range.
const maxWholeBytes = 1 << 30

// keep starts to move the bytes got of a new response's body, which the client reads at once.
func (f *fetch) keep(call *origin.Call, d draft, got rfc.Span) outcome {
	if !f.bind(&d) {
		return f.private(call, storage.ErrLookAgain)
	}
	if !call.Unlink() { // the client left just now, and its call is being cancelled
		call.Close()
		return f.failed(context.Canceled)
	}
	// A body that was coded or decoded on its way often keeps the validator of the
	// other form, and then only its length can show that a range is not of it.
	if call.Resp.Uncompressed || field.Encoded(call.Header) && d.Length == field.UnknownLength {
		d.Flags.Set(rfc.FlagRepairable, false)
	}
	keeper := f.c.bodies.StartFill(f.scope.Ctx, body.Stored{Record: d.Record, URLKey: f.q.key}, call, got, f.policy.MaxObjectBytes)
	// A header is no reason to give up a stale response that could still be needed.
	if f.c.covers(&f.q, &f.s) >= rfc.Hung {
		if err := keeper.AwaitStart(f.q.r.Context()); err != nil {
			keeper.Leave()
			keeper.Finish("", false)
			return f.failed(err)
		}
	}
	o := outcome{kind: outcomeNew, keeper: keeper, rec: d.forClient(), status: call.Status, stored: true}
	// An empty response is all in its header, which must not overtake the store.
	if f.kept = d.Length != 0 && f.c.pool.Go(func() { defer f.end(); f.store(keeper, d) }); !f.kept {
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

// wholeHead returns the head of a 206 as that of the whole response.
func wholeHead(call *origin.Call) rfc.Head {
	whole := call.Head
	whole.Status, whole.Header = http.StatusOK, call.Header.Clone()
	for _, name := range rfc.PartFields {
		delete(whole.Header, name)
	}
	return whole
}

// keepPartial stores a 206 as a 200 of which the store has some chunks. That takes
// a strong validator, under which the others can be asked for, unless it has them all.
func (f *fetch) keepPartial(call *origin.Call) outcome {
	s, asked := &f.s, f.q.r.Header
	got, length, ok := rfc.ParseContentRange(call.Header)
	whole := wholeHead(call)
	d, admitted := f.admit(whole, length)
	switch {
	case !admitted || !ok && f.widened: // the marker spares later requests the second try
		return f.pass(call)
	case !ok || len(asked["If-Range"]) > 0 && !f.widened: // which lets the origin omit fields
		f.c.pool.Counts.Uncacheable.Add(1)
		return f.private(call, storage.ErrLookAgain)
	case got == rfc.Span{End: length} && call.Length() == length:
		return f.keep(call, d, got)
	case !d.Flags.Has(rfc.FlagRepairable) || field.Encoded(call.Header): // the range alone may have been compressed
		return f.passRange(call, length)
	}
	// The chunks that are stored under the same strong validator are still good.
	if old := &s.rec; s.live && old.Flags.Has(rfc.FlagRepairable) && old.SameValidators(call.Header) &&
		old.Length == length && old.ChunkSize == d.ChunkSize && !field.Encoded(old.Fields.Header()) && f.c.stillStored(f.scope.Ctx, &f.q, s) {
		d.ID = old.ID
	}
	from, until := body.Chunks(&d.Record, got)
	_, want, _ := d.SelectRange(asked)
	if first := want.Start / d.ChunkSize; from <= first && first < until && from*d.ChunkSize < got.End {
		return f.keep(call, d, got)
	}
	var at placement
	if f.bind(&d) {
		at = f.place(&d)
	}
	o := f.private(call, storage.ErrLookAgain)
	o.stored = at.stored
	return o
}

// passRange passes on a range that cannot be joined with others, and has the whole
// body fetched unless that has lately been in vain.
func (f *fetch) passRange(call *origin.Call, length int64) outcome {
	if length > maxWholeBytes || f.s.live && !f.s.usable {
		return f.pass(call)
	}
	f.c.pool.Counts.Uncacheable.Add(1)
	o := f.private(call, storage.ErrLookAgain)
	o.wantWhole = f.s.rec.Kind != record.KindPass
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

	d, ok := f.admit(merged, old.Length)
	d.ID, d.ChunkSize, d.note.Sequential = old.ID, old.ChunkSize, old.Note().Sequential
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

// keepHead updates or drops the stored response by the answer to a HEAD (RFC 9111
// §4.3.5). With none stored it keeps the answer, for other HEADs alone.
func (f *fetch) keepHead(call *origin.Call) outcome {
	s, length := &f.s, call.Length()
	if old := &s.rec; s.live && old.Kind == record.KindResponse {
		if call.Status != http.StatusOK {
			return f.private(call, storage.ErrLookAgain)
		}
		if old.Status == http.StatusOK && old.SameValidators(call.Header) && (length == field.UnknownLength || length == old.Length) {
			return f.freshen(call)
		}
		f.c.store.DeleteIf(f.scope.Ctx, s.key, old.ID)
		return f.private(call, storage.ErrLookAgain)
	}
	// A HEAD may leave out Vary, and must not cost the URL its variants.
	d, ok := f.admit(call.Head, length)
	var at placement
	if d.Kind = record.KindHead; ok && f.keepsVariants(&d) && f.bind(&d) {
		at = f.place(&d)
	}
	o := f.private(call, storage.ErrLookAgain)
	o.stored = at.stored
	return o
}
