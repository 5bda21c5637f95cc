package body

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// maxRepairBytes is the most that one range request asks for.
const maxRepairBytes = 16 << 20

var (
	errLost    = errors.New("httpcache: the store has lost part of the body")
	errChanged = fmt.Errorf("%w, and the origin no longer has the same response", errLost)
)

// A repair is one client's own request for chunks that the store has lost.
type repair struct {
	call      *origin.Call
	cutter    cutter
	until     int64 // the chunk before which the call ends
	run       int64 // how many chunks it asked for
	shareable bool  // other clients may have its chunks
	whole     bool  // the rest of the body must come from this call
}

func (r *repair) close() {
	if r.call != nil {
		r.call.Close()
		r.call = nil
	}
}

// skipTo reads up to chunk i, and returns it.
func (r *repair) skipTo(ctx context.Context, i int64) (record.Chunk, error) {
	// The call began under the context that the body had then.
	defer context.AfterFunc(ctx, r.call.Cancel)()
	for {
		ch, err := r.cutter.next(nil)
		if err != nil || r.cutter.index > i {
			return ch, err
		}
		if ch.Last {
			return record.Chunk{}, errChanged
		}
	}
}

// repairRange gets the chunk at b.index by a range request under the response's
// strong validator. While chunk after chunk is missing, each request asks for
// twice as many as the last.
func (b *Reader) repairRange() (record.Chunk, error) {
	r := &b.repair
	if !b.rec.Flags.Has(rfc.FlagRepairable) || b.ctx.Err() != nil {
		return record.Chunk{}, errLost
	}
	if r.call != nil && b.index < r.until {
		if ch, err := r.skipTo(b.ctx, b.index); err == nil {
			return ch, nil
		}
		// The origin may have timed out a slow client, so ask once more.
	}
	if b.index != r.until {
		r.run = 0
	}
	r.run = max(min(2*r.run, maxRepairBytes/b.rec.ChunkSize), 1)
	r.close()
	if err := b.askRange(); err != nil {
		return record.Chunk{}, err
	}
	b.Repaired, b.Tier = true, coopcache.TierOrigin
	return r.skipTo(b.ctx, b.index)
}

func (b *Reader) askRange() error {
	r, size := &b.repair, b.rec.ChunkSize
	r.until = b.index + r.run
	if b.end != field.UnknownLength {
		r.until = min(r.until, (b.end-1)/size+1)
	}
	want := rfc.Span{Start: b.index * size, End: r.until * size}
	if b.rec.Length != field.UnknownLength {
		want.End = min(want.End, b.rec.Length)
	}
	out := rfc.WholeBodyRequest(b.q.Request).WithContext(b.ctx)
	out.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", want.Start, want.End-1))
	out.Header.Set("If-Range", string(b.rec.ETag))
	if len(b.rec.ETag) == 0 {
		out.Header.Set("If-Range", b.rec.LastModified())
	}
	b.m.pool.Counts.RangeRepairs.Add(1)
	call, err := b.q.Origin.Send(out, false)
	if err != nil {
		return err
	}
	part, length, ok := rfc.ParseContentRange(call.Header)
	switch call.Status {
	case http.StatusOK: // from an origin that serves no ranges
		length, ok = call.Length(), b.sameResponse(call)
		r.cutter, r.until = cutter{sum: record.EmptySum}, math.MaxInt64
		if length == field.UnknownLength {
			length = b.rec.Length
		}
	case http.StatusPartialContent:
		// A 206 to If-Range need not repeat Last-Modified (RFC 9110 §15.3.7).
		bare := len(b.rec.ETag) == 0 && len(call.Header["Etag"]) == 0 && len(call.Header["Last-Modified"]) == 0
		ok = ok && part == rfc.Span{Start: want.Start, End: min(want.End, length)} && (bare || b.rec.SameValidators(call.Header)) &&
			(b.rec.Length == field.UnknownLength || length == b.rec.Length) &&
			(!field.Encoded(call.Header) || b.sameEncoding(call))
		r.cutter = cutter{index: b.index, sum: b.before}
	default:
		ok = false
	}
	if !ok {
		call.Close()
		return errChanged
	}
	r.call, r.shareable = call, !b.q.Directives.NoStore && b.q.Rules.Shareable(b.q.Request, call.Head)
	r.cutter.resp, r.cutter.size, r.cutter.length = call.Resp, size, length
	return nil
}

func (b *Reader) sameEncoding(call *origin.Call) bool {
	return call.Header.Get("Content-Encoding") == b.rec.Fields.Header().Get("Content-Encoding")
}

// sameResponse reports whether the header that the client has is true of a whole new response too.
func (b *Reader) sameResponse(call *origin.Call) bool {
	length := call.Length()
	return call.Status == b.rec.Status && b.rec.SameValidators(call.Header) && b.sameEncoding(call) &&
		(length == field.UnknownLength || b.rec.Length == field.UnknownLength || length == b.rec.Length)
}

// repairWhole is the last resort of a client in the middle of a body: it
// fetches the body from its start, and goes on with it only if it begins with
// what the client has. So the client ends with exactly that body, or with none.
func (b *Reader) repairWhole() (record.Chunk, error) {
	r := &b.repair
	r.close()
	b.m.store.DeleteIf(b.ctx, b.key, b.rec.ID)
	sentBefore := b.index > b.first // the client has bytes of earlier chunks
	if sentBefore && b.before == record.UnknownSum || b.q.Directives.OnlyIfCached {
		return record.Chunk{}, errLost
	}
	b.m.pool.Counts.FullRepairs.Add(1)
	call, err := b.q.Origin.Send(rfc.WholeBodyRequest(b.q.Request).WithContext(b.ctx), false)
	if err != nil {
		return record.Chunk{}, err
	}
	r.call, r.whole = call, true
	if !b.sameResponse(call) {
		return record.Chunk{}, errChanged
	}
	r.cutter = cutter{resp: call.Resp, size: b.rec.ChunkSize, length: call.Length(), sum: record.EmptySum}
	if b.index > 0 {
		ch, err := r.skipTo(b.ctx, b.index-1)
		if err != nil {
			return record.Chunk{}, err
		}
		if sentBefore && ch.Sum != b.before {
			return record.Chunk{}, errChanged
		}
		if ch.Last {
			return b.checkEnd(record.Chunk{Last: true, Trailer: ch.Trailer}, nil)
		}
	}
	return b.nextOfWhole()
}

func (b *Reader) nextOfWhole() (record.Chunk, error) {
	return b.checkEnd(b.repair.cutter.next(nil))
}

// checkEnd refuses a chunk that differs from the part of it that the client
// has, or that ends the body elsewhere than the client was told.
func (b *Reader) checkEnd(ch record.Chunk, err error) (record.Chunk, error) {
	if err != nil {
		return record.Chunk{}, err
	}
	end := b.index*b.rec.ChunkSize + int64(len(ch.Data))
	if b.rec.Length != field.UnknownLength && end == b.rec.Length && !ch.Last {
		// A full chunk does not show whether more follows.
		if more, err := b.repair.cutter.next(nil); err != nil || len(more.Data) > 0 {
			return record.Chunk{}, errChanged
		}
	}
	if !bytes.HasPrefix(ch.Data, b.current.Data) ||
		b.rec.Length != field.UnknownLength && (end > b.rec.Length || ch.Last && end < b.rec.Length) {
		return record.Chunk{}, errChanged
	}
	return ch, nil
}
