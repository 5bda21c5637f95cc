package httpcache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/coopcache/coopcache"
)

// A body reads part of a chunked response for one client. It takes each chunk
// from a fill of this process, or else the store, or else a repair.
type body struct {
	c   *Cache
	ctx context.Context
	q   request
	key string // of the record
	rec record

	pos, end int64
	first    int64 // the chunk that it started in
	index    int64 // of current
	current  chunk // the last that was read, which may not have been whole
	before   sum   // of all before current
	trailer  fieldBlock
	done     bool

	fill       *fill
	leader     bool
	undemanded int64 // the first segment that it has left no demand for
	repair     repair

	beforeWait func()         // is called before anything that may take long
	tier       coopcache.Tier // of the last chunk that the store gave
	repaired   bool
}

func (c *Cache) newBody(q request, key string, rec record, part span) *body {
	b := &body{
		c: c, ctx: q.r.Context(), q: q, key: key, rec: rec,
		pos: part.start, end: part.end, first: part.start / rec.chunkSize,
		beforeWait: func() {},
	}
	if b.index = b.first; b.index == 0 {
		b.before = emptySum
	}
	return b
}

// start reports whether the first chunk is to be had. Until the header is sent,
// a lost body is only a miss.
func (b *body) start() bool {
	b.c.mu.Lock()
	f := b.c.fills[b.rec.id]
	b.c.mu.Unlock()
	reach := int64(math.MaxInt64)
	if b.rec.flags.has(flagRepairable) {
		reach = segmentChunks // for more, a range request is the quicker way
	}
	if f != nil && f.join(b.index, reach) {
		if b.fill = f; f.holds(b.index) {
			b.tier = coopcache.TierOrigin
			return true
		}
	}
	var err error
	b.current, err = b.fetch()
	return err == nil
}

// next returns the next bytes, which are read-only, or [io.EOF].
func (b *body) next() ([]byte, error) {
	for !b.done {
		have := b.pos - b.index*b.rec.chunkSize
		if data := b.current.data; have < int64(len(data)) {
			data = data[have:]
			if b.end != unknownLength {
				data = data[:min(int64(len(data)), b.end-b.pos)]
			}
			b.pos += int64(len(data))
			b.done = b.pos == b.end
			return data, nil
		}
		if b.current.last {
			b.trailer, b.done = b.current.trailer, true
			break
		}
		if b.current.value != nil {
			b.index, b.before, b.current, have = b.index+1, b.current.sum, chunk{}, 0
		}
		ch, err := b.read(int(have))
		if err != nil {
			return nil, b.fail(err)
		}
		b.current = ch
	}
	return nil, io.EOF
}

// fail returns an error that no caller can take for the end of the body, and
// that carries the origin's panic to the leader alone.
func (b *body) fail(err error) error {
	if b.ctx.Err() != nil {
		return context.Cause(b.ctx)
	}
	b.c.counts.aborted.Add(1)
	if _, panicked := errors.AsType[*panicError](err); panicked && !b.leader || errors.Is(err, io.EOF) {
		return fmt.Errorf("%w: %s", io.ErrUnexpectedEOF, err.Error())
	}
	return err
}

// read returns the chunk at b.index, once it is whole or has more than have bytes.
func (b *body) read(have int) (chunk, error) {
	if b.repair.whole {
		b.beforeWait()
		return b.nextOfWhole()
	}
	if b.fill != nil {
		ch, err := b.fill.read(b.ctx, b.index, have, b.beforeWait)
		// A client may have joined just as the fill gave up for want of clients.
		gaveUp := !b.leader && b.ctx.Err() == nil && (errors.Is(err, errAbandoned) || errors.Is(err, context.Canceled))
		if !gaveUp && !errors.Is(err, errPassed) {
			return ch, err
		}
	}
	ch, err := b.fetch()
	if err == nil || b.ctx.Err() != nil {
		return ch, err
	}
	return b.repairWhole()
}

// fetch gets the chunk at b.index from the store, from the process that is
// about to store it, or by a range request that its other readers share.
func (b *body) fetch() (chunk, error) {
	c, key := b.c, subkey(b.q.key, chunkMark, b.rec.id, b.index)
	obj, err := c.store.Get(b.ctx, key)
	if c.succeeded(b.ctx, err) {
		if ch, ok := b.accept(obj); ok {
			return ch, nil
		}
	}
	if b.q.directives.onlyIfCached {
		return chunk{}, errLost
	}
	b.beforeWait()
	if b.fill == nil && b.repair.call == nil {
		b.demand(b.index)
	}
	var (
		ch     chunk
		lost   error
		leased bool
	)
	obj, err = c.store.Refresh(b.ctx, key, obj.Version, func(context.Context, string) (coopcache.Object, error) {
		leased = true
		if ch, lost = b.repairRange(); lost != nil || !b.repair.shareable {
			return coopcache.Object{}, errRetry
		}
		return coopcache.Object{Value: ch.value, Expires: b.rec.expires()}, nil
	})
	if c.succeeded(b.ctx, err) && !leased {
		if ch, ok := b.accept(obj); ok {
			return ch, nil
		}
	}
	if !leased {
		return b.repairRange()
	}
	return ch, lost
}

// accept decodes a stored chunk, and checks that it has the size that belongs at b.index.
func (b *body) accept(obj coopcache.Object) (chunk, bool) {
	ch, err := decodeChunk(obj.Value)
	n, size := int64(len(ch.data)), b.rec.chunkSize
	fits := n == size || ch.last && n < size
	if left := b.rec.length - b.index*size; b.rec.length != unknownLength {
		fits = n == min(left, size) && (!ch.last || left <= size)
	}
	if err != nil || !fits {
		b.c.counts.storeErrors.Add(1)
		return chunk{}, false
	}
	b.tier = obj.Tier
	return ch, true
}

func (b *body) close() {
	if b.fill != nil {
		b.fill.leave()
		b.fill = nil
	}
	b.repair.close()
}
