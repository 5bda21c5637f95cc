package httpcache

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"

	"github.com/coopcache/coopcache"
)

// maxRepairBytes is the most that one range request asks for.
const maxRepairBytes = 16 << 20

var (
	errLost    = errors.New("httpcache: the store has lost part of the body")
	errChanged = fmt.Errorf("%w, and the origin no longer has the same response", errLost)
)

// A repair is one client's own request for chunks that the store has lost.
type repair struct {
	call      *call
	cutter    cutter
	until     int64 // the chunk before which the call ends
	run       int64 // how many chunks it asked for
	shareable bool  // other clients may have its chunks
	whole     bool  // the rest of the body must come from this call
}

func (r *repair) close() {
	if r.call != nil {
		r.call.close()
		r.call = nil
	}
}

// skipTo reads up to chunk i, and returns it.
func (r *repair) skipTo(ctx context.Context, i int64) (chunk, error) {
	// The call began under the context that the body had then.
	defer context.AfterFunc(ctx, r.call.cancel)()
	for {
		ch, err := r.cutter.next(nil)
		if err != nil || r.cutter.index > i {
			return ch, err
		}
		if ch.last {
			return chunk{}, errChanged
		}
	}
}

// repairRange gets the chunk at b.index by a range request under the response's
// strong validator. While chunk after chunk is missing, each request asks for
// twice as many as the last.
func (b *body) repairRange() (chunk, error) {
	r := &b.repair
	if !b.rec.flags.has(flagRepairable) || b.ctx.Err() != nil {
		return chunk{}, errLost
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
	r.run = max(min(2*r.run, maxRepairBytes/b.rec.chunkSize), 1)
	r.close()
	if err := b.askRange(); err != nil {
		return chunk{}, err
	}
	b.repaired, b.tier = true, coopcache.TierOrigin
	return r.skipTo(b.ctx, b.index)
}

func (b *body) askRange() error {
	r, size := &b.repair, b.rec.chunkSize
	r.until = b.index + r.run
	if b.end != unknownLength {
		r.until = min(r.until, (b.end-1)/size+1)
	}
	want := span{b.index * size, r.until * size}
	if b.rec.length != unknownLength {
		want.end = min(want.end, b.rec.length)
	}
	out := wholeBodyRequest(b.q.r).WithContext(b.ctx)
	out.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", want.start, want.end-1))
	out.Header.Set("If-Range", string(b.rec.etag))
	if len(b.rec.etag) == 0 {
		out.Header.Set("If-Range", b.rec.lastModified())
	}
	b.c.counts.rangeRepairs.Add(1)
	call, err := b.c.send(&b.q, out, nil)
	if err != nil {
		return err
	}
	part, length, ok := parseContentRange(call.header)
	switch call.status {
	case http.StatusOK: // from an origin that serves no ranges
		length, ok = call.length(), b.sameResponse(call)
		r.cutter, r.until = cutter{sum: emptySum}, math.MaxInt64
		if length == unknownLength {
			length = b.rec.length
		}
	case http.StatusPartialContent:
		// A 206 to If-Range need not repeat Last-Modified (RFC 9110 §15.3.7).
		bare := len(b.rec.etag) == 0 && len(call.header["Etag"]) == 0 && len(call.header["Last-Modified"]) == 0
		ok = ok && part == span{want.start, min(want.end, length)} && (bare || b.rec.sameValidators(call.header)) &&
			(b.rec.length == unknownLength || length == b.rec.length) &&
			(!encoded(call.header) || b.sameEncoding(call))
		r.cutter = cutter{index: b.index, sum: b.before}
	default:
		ok = false
	}
	if !ok {
		call.close()
		return errChanged
	}
	r.call, r.shareable = call, !b.q.directives.noStore && b.c.shareable(&b.q, call.head)
	r.cutter.resp, r.cutter.size, r.cutter.length = call.resp, size, length
	return nil
}

func (b *body) sameEncoding(call *call) bool {
	return call.header.Get("Content-Encoding") == b.rec.fields.header().Get("Content-Encoding")
}

// sameResponse reports whether the header that the client has is true of a whole new response too.
func (b *body) sameResponse(call *call) bool {
	length := call.length()
	return call.status == b.rec.status && b.rec.sameValidators(call.header) && b.sameEncoding(call) &&
		(length == unknownLength || b.rec.length == unknownLength || length == b.rec.length)
}

// repairWhole is the last resort of a client in the middle of a body: it
// fetches the body from its start, and goes on with it only if it begins with
// what the client has. So the client ends with exactly that body, or with none.
func (b *body) repairWhole() (chunk, error) {
	r := &b.repair
	r.close()
	b.c.drop(b.ctx, b.key, b.rec.id)
	sentBefore := b.index > b.first // the client has bytes of earlier chunks
	if sentBefore && b.before == unknownSum || b.q.directives.onlyIfCached {
		return chunk{}, errLost
	}
	b.c.counts.fullRepairs.Add(1)
	call, err := b.c.send(&b.q, wholeBodyRequest(b.q.r).WithContext(b.ctx), nil)
	if err != nil {
		return chunk{}, err
	}
	r.call, r.whole = call, true
	if !b.sameResponse(call) {
		return chunk{}, errChanged
	}
	r.cutter = cutter{resp: call.resp, size: b.rec.chunkSize, length: call.length(), sum: emptySum}
	if b.index > 0 {
		ch, err := r.skipTo(b.ctx, b.index-1)
		if err != nil {
			return chunk{}, err
		}
		if sentBefore && ch.sum != b.before {
			return chunk{}, errChanged
		}
		if ch.last {
			return b.checkEnd(chunk{last: true, trailer: ch.trailer}, nil)
		}
	}
	return b.nextOfWhole()
}

func (b *body) nextOfWhole() (chunk, error) {
	return b.checkEnd(b.repair.cutter.next(nil))
}

// checkEnd refuses a chunk that differs from the part of it that the client
// has, or that ends the body elsewhere than the client was told.
func (b *body) checkEnd(ch chunk, err error) (chunk, error) {
	if err != nil {
		return chunk{}, err
	}
	end := b.index*b.rec.chunkSize + int64(len(ch.data))
	if b.rec.length != unknownLength && end == b.rec.length && !ch.last {
		// A full chunk does not show whether more follows.
		if more, err := b.repair.cutter.next(nil); err != nil || len(more.data) > 0 {
			return chunk{}, errChanged
		}
	}
	if !bytes.HasPrefix(ch.data, b.current.data) ||
		b.rec.length != unknownLength && (end > b.rec.length || ch.last && end < b.rec.length) {
		return chunk{}, errChanged
	}
	return ch, nil
}
