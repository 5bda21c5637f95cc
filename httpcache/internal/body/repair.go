package body

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/storage"
	"github.com/coopcache/coopcache/internal/loop"
)

var errChanged = fmt.Errorf("%w, and the origin no longer has the same response", ErrLost)

// A Refusal is an origin's passing error in place of a range. It leaves what is stored alone.
type Refusal struct{ Call *origin.Call }

func (r *Refusal) Error() string {
	return fmt.Sprintf("httpcache: the origin answered %d for part of the body", r.Call.Status)
}

// lookAheadWait is how long the start of a response waits to learn whether its gap is being filled.
const lookAheadWait = 100 * time.Millisecond

// find gets the chunk at b.index from the store, or from the process that is about
// to store it. Failing that it reports false, and unless it returns an error the
// reader has joined or started a fill that will have the chunk.
func (b *Reader) find(starting bool) (ch record.Chunk, found bool, err error) {
	i, key := b.index, b.rec.chunkKey(b.index)
	obj, ok := b.m.store.Get(b.ctx, key)
	if ok {
		if ch, ok = b.accept(i, obj); ok {
			return ch, true, nil
		}
	}
	if b.q.Directives.OnlyIfCached {
		return ch, false, ErrLost
	}
	b.BeforeWait()
	if starting && b.rec.sequential() && len(b.m.shared(b.rec.ID)) == 0 {
		b.follow(i)
	}
	var lease *storage.Lease
	began := b.m.pool.Clock.Now()
	for waits, stale := 0, obj.Version; lease == nil && waits < maxMoves; waits++ {
		if b.join(b.m.shared(b.rec.ID), i, false) {
			b.Tier = coopcache.TierOrigin
			return ch, false, nil
		}
		b.demand(i)
		lease, obj, err = b.m.store.Acquire(b.ctx, key, stale, b.m.timeouts.Silence)
		if lease == nil && err == nil {
			if ch, ok = b.accept(i, obj); ok {
				return ch, true, nil
			}
		}
		if b.m.pool.Clock.Now().Sub(began) >= b.m.timeouts.Silence { // by when an array may have given it a lease of its own
			if _, overdue := b.m.store.Get(b.ctx, key+record.ReliefMark); overdue {
				lease.PassOn()
				return ch, false, origin.ErrSilent
			}
		}
		if !errors.Is(err, coopcache.ErrNotFound) { // which is a holder that had nothing for others
			break
		}
	}
	return record.Chunk{}, false, b.repair(i, lease)
}

// follow waits for a download by another process to reach chunk i, if one is under
// way. Such a download has stored the chunks up to some point, and claimed the next.
func (b *Reader) follow(i int64) {
	for next := b.boundary(-1, i, false); next < i; next++ {
		b.demand(next)
		if lease, _, err := b.m.store.Acquire(b.ctx, b.rec.chunkKey(next), 0, b.m.timeouts.Silence); lease != nil || err != nil {
			lease.Release(storage.ErrLookAgain)
			return
		}
	}
}

// lookAhead asks now for the end of the reader's part if that is missing. Were the
// origin to have another response by then, a request in mid-body could only fail.
func (b *Reader) lookAhead() error {
	sure, last := b.index, (b.end-1)/b.rec.ChunkSize
	if b.fill != nil {
		sure = b.fill.until - 1
	}
	if !b.rec.repairable() || b.q.Directives.OnlyIfCached || last <= sure || b.has(last) {
		return nil
	}
	gap := b.boundary(sure, last, false)
	// A player asks for all the rest, and hangs up when it has enough.
	if gap-b.index > segmentChunks && strings.HasSuffix(b.q.Request.Header.Get("Range"), "-") {
		return nil
	}
	gap, lease := b.claimGap(gap, last)
	if lease == nil {
		return nil
	}
	// The stored start is worth sending even if the origin is in trouble.
	whole := b.ctx
	ctx, cancel := loop.WithTimeout(whole, b.m.pool.Clock, b.m.timeouts.Takeover)
	defer cancel()
	b.ctx = ctx
	err := b.repair(gap, lease)
	b.ctx = whole
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		refusal.Call.Close()
	}
	if errors.Is(err, ErrLost) && ctx.Err() == nil {
		return err
	}
	return nil
}

// claimGap returns the first chunk from gap to last that no fill is about to store,
// and its lease. It returns no lease if that is not known soon.
func (b *Reader) claimGap(gap, last int64) (int64, *storage.Lease) {
	ctx, cancel := loop.WithTimeout(b.ctx, b.m.pool.Clock, lookAheadWait)
	defer cancel()
	// A fill whose client has gone may still be storing its window.
	for last = min(last, gap+windowChunks); gap <= last; gap++ {
		if lease, _, err := b.m.store.Acquire(ctx, b.rec.chunkKey(gap), 0, 0); lease != nil || err != nil {
			return gap, lease
		}
	}
	return gap, nil
}

// boundary returns the first chunk after low that is like high, which is stored or
// not as it says. It assumes that the chunks between them change only once.
func (b *Reader) boundary(low, high int64, stored bool) int64 {
	for high-low > 1 {
		if middle := low + (high-low)/2; b.has(middle) == stored {
			high = middle
		} else {
			low = middle
		}
	}
	return high
}

// endOfGap returns the first chunk after the missing one at i that is stored, or is
// not wanted. It looks in growing steps; a fill stops by itself at a chunk that it missed.
func (b *Reader) endOfGap(i int64) int64 {
	if b.end == field.UnknownLength {
		if b.has(i + 1) {
			return i + 1
		}
		return toTheEnd
	}
	limit := (b.end-1)/b.rec.ChunkSize + 1
	for missing := i; missing+1 < limit; {
		next := min(missing+max((missing-i)/2, 1), limit-1)
		if b.has(next) {
			return b.boundary(missing, next, true)
		}
		missing = next
	}
	return limit
}

// repair asks the origin for the run of missing chunks that starts at i, under the
// response's strong validator, and makes a fill of the answer. It takes over the
// lease of chunk i, which may be nil.
func (b *Reader) repair(i int64, lease *storage.Lease) error {
	kept := false
	defer func() {
		if !kept {
			lease.PassOn()
		}
	}()
	if !b.rec.repairable() || b.ctx.Err() != nil {
		return ErrLost
	}
	b.leave()
	defer b.passOnWhenOverdue(i, lease).Stop()
	call, want, err := b.askRange(i)
	if err != nil {
		return err
	}
	rec := b.rec
	got, err := b.checkRange(call, want, &rec)
	if err == nil && !call.Unlink() {
		err = context.Cause(b.ctx)
	}
	if err != nil {
		if _, refused := errors.AsType[*Refusal](err); !refused {
			call.Close()
		}
		if errors.Is(err, errChanged) {
			b.m.store.DeleteIf(b.ctx, b.rec.Key, b.rec.ID)
		}
		return err
	}

	sum := record.UnknownSum
	if i == b.index {
		sum = b.before
	}
	scope := b.m.pool.NewScope(context.WithoutCancel(b.ctx))
	ranged := call.Status == http.StatusPartialContent
	k := b.m.startFill(scope.Ctx, rec, call, got, sum, !ranged)
	k.merges, k.unsized = ranged, b.rec.Length == field.UnknownLength
	b.Lead(k)
	b.Repaired, b.Tier = true, coopcache.TierOrigin
	if kept = !b.q.Directives.NoStore && b.q.Rules.Shareable(b.q.Request, call.Head); kept {
		k.share()
		k.ahead, k.aheadAt = lease, i
	}
	shared := kept
	finish := func() {
		defer scope.Cancel()
		if shared {
			k.claim, _ = k.claimChunk(k.fill.from)
		}
		k.Finish(rec.Key, shared)
	}
	if !b.m.pool.Go(finish) {
		k.fill.stop(coopcache.ErrClosed)
		finish()
	}
	return nil
}

// passOnWhenOverdue lets one more waiter ask for chunk i if the origin does not answer.
// It leaves word, so that the others fail when their time is up instead of all asking.
func (b *Reader) passOnWhenOverdue(i int64, lease *storage.Lease) coopcache.Timer {
	m, ctx, key := b.m, b.ctx, b.rec.chunkKey(i)+record.ReliefMark
	return m.pool.Clock.AfterFunc(m.timeouts.Takeover, func() {
		lease.PassOn()
		word := coopcache.Object{Value: record.Token(1), Expires: m.pool.Clock.Now().Add(m.timeouts.Silence)}
		m.pool.Go(func() { m.store.PutIfAbsent(ctx, key, word) })
	})
}

func (b *Reader) askRange(i int64) (*origin.Call, rfc.Span, error) {
	want := rfc.Span{Start: i * b.rec.ChunkSize, End: b.rec.Length}
	if until := b.endOfGap(i); until != toTheEnd && (want.End == field.UnknownLength || until*b.rec.ChunkSize < want.End) {
		want.End = until * b.rec.ChunkSize
	}
	spec := fmt.Sprintf("bytes=%d-", want.Start)
	if want.End != field.UnknownLength {
		spec += strconv.FormatInt(want.End-1, 10)
	}
	out := rfc.WholeBodyRequest(b.q.Request)
	out.Header.Set("Range", spec)
	out.Header.Set("If-Range", cmp.Or(string(b.rec.ETag), b.rec.LastModified()))
	b.m.pool.Counts.RangeRepairs.Add(1)
	call, err := b.send(out)
	return call, want, err
}

// send asks the origin, and waits for its header no longer than for a part of its body.
func (b *Reader) send(out *http.Request) (*origin.Call, error) {
	ctx, cancel := context.WithCancelCause(b.ctx)
	timer := b.m.pool.Clock.AfterFunc(b.m.timeouts.Silence, func() { cancel(origin.ErrSilent) })
	call, err := b.q.Origin.Send(out.WithContext(ctx), false)
	if timer.Stop(); err != nil {
		err = cmp.Or(context.Cause(ctx), err)
		cancel(nil)
		return nil, err
	}
	call.AlsoCancel(func() { cancel(nil) })
	return call, nil
}

// checkRange returns the bytes of the stored response that the answer to a range
// request holds. It gives rec the length that the answer has shown.
func (b *Reader) checkRange(call *origin.Call, want rfc.Span, rec *Stored) (got rfc.Span, err error) {
	switch {
	case rfc.Passing(call.Status):
		return got, &Refusal{call}
	case call.Status == http.StatusOK && !b.rec.SameValidators(call.Header):
		return got, errChanged
	case call.Status == http.StatusOK && b.sameResponse(call): // from an origin that serves no ranges
		rec.Length = max(rec.Length, call.Length())
		return rfc.Span{End: rec.Length}, nil
	case call.Status != http.StatusPartialContent:
		return got, ErrLost
	}
	got, length, ok := rfc.ParseContentRange(call.Header)
	// A 206 to If-Range need not repeat Last-Modified (RFC 9110 §15.3.7).
	bare := len(b.rec.ETag) == 0 && len(call.Header["Etag"]) == 0 && len(call.Header["Last-Modified"]) == 0
	if !ok || !bare && !b.rec.SameValidators(call.Header) || rec.Length != field.UnknownLength && length != rec.Length ||
		field.Encoded(call.Header) && !b.sameEncoding(call) {
		return got, ErrLost
	}
	rec.Length = length
	// An origin may send less than it was asked for.
	if from, until := Chunks(&rec.Record, got); got.Start != want.Start || from >= until {
		return got, ErrLost
	}
	return got, nil
}
