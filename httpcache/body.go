package httpcache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// A body reads part of a chunked response for one client. It takes each chunk
// from a fill of this process, or else the store, or else a repair.
type body struct {
	c   *Cache
	ctx context.Context
	q   request
	key string // of the record
	rec record.Record

	pos, end int64
	first    int64        // the chunk that it started in
	index    int64        // of current
	current  record.Chunk // the last that was read, which may not have been whole
	before   record.Sum   // of all before current
	trailer  field.Block
	done     bool

	fill       *fill
	leader     bool
	undemanded int64 // the first segment that it has left no demand for
	repair     repair

	beforeWait func()         // is called before anything that may take long
	tier       coopcache.Tier // of the last chunk that the store gave
	repaired   bool
}

func (c *Cache) newBody(q request, key string, rec record.Record, part rfc.Span) *body {
	b := &body{
		c: c, ctx: q.r.Context(), q: q, key: key, rec: rec,
		pos: part.Start, end: part.End, first: part.Start / rec.ChunkSize,
		beforeWait: func() {},
	}
	if b.index = b.first; b.index == 0 {
		b.before = record.EmptySum
	}
	return b
}

// start reports whether the first chunk is to be had. Until the header is sent,
// a lost body is only a miss.
func (b *body) start() bool {
	b.c.mu.Lock()
	f := b.c.fills[b.rec.ID]
	b.c.mu.Unlock()
	reach := int64(math.MaxInt64)
	if b.rec.Flags.Has(rfc.FlagRepairable) {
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
		have := b.pos - b.index*b.rec.ChunkSize
		if data := b.current.Data; have < int64(len(data)) {
			data = data[have:]
			if b.end != field.UnknownLength {
				data = data[:min(int64(len(data)), b.end-b.pos)]
			}
			b.pos += int64(len(data))
			b.done = b.pos == b.end
			return data, nil
		}
		if b.current.Last {
			b.trailer, b.done = b.current.Trailer, true
			break
		}
		if b.current.Value != nil {
			b.index, b.before, b.current, have = b.index+1, b.current.Sum, record.Chunk{}, 0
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
func (b *body) read(have int) (record.Chunk, error) {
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
func (b *body) fetch() (record.Chunk, error) {
	c, key := b.c, record.Subkey(b.q.key, record.ChunkMark, b.rec.ID, b.index)
	obj, err := c.store.Get(b.ctx, key)
	if c.succeeded(b.ctx, err) {
		if ch, ok := b.accept(obj); ok {
			return ch, nil
		}
	}
	if b.q.directives.OnlyIfCached {
		return record.Chunk{}, errLost
	}
	b.beforeWait()
	if b.fill == nil && b.repair.call == nil {
		b.demand(b.index)
	}
	var (
		ch     record.Chunk
		lost   error
		leased bool
	)
	obj, err = c.store.Refresh(b.ctx, key, obj.Version, func(context.Context, string) (coopcache.Object, error) {
		leased = true
		if ch, lost = b.repairRange(); lost != nil || !b.repair.shareable {
			return coopcache.Object{}, errRetry
		}
		return coopcache.Object{Value: ch.Value, Expires: b.rec.Expires()}, nil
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
func (b *body) accept(obj coopcache.Object) (record.Chunk, bool) {
	ch, err := record.DecodeChunk(obj.Value)
	n, size := int64(len(ch.Data)), b.rec.ChunkSize
	fits := n == size || ch.Last && n < size
	if left := b.rec.Length - b.index*size; b.rec.Length != field.UnknownLength {
		fits = n == min(left, size) && (!ch.Last || left <= size)
	}
	if err != nil || !fits {
		b.c.counts.storeErrors.Add(1)
		return record.Chunk{}, false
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
