package body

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
	"github.com/coopcache/coopcache/httpcache/internal/storage"
	"github.com/coopcache/coopcache/httpcache/internal/work"
)

// A Reader reads part of a chunked response for one client. It takes each chunk
// from a fill of this process, or else the store, or else a repair.
type Reader struct {
	m   *Mover
	ctx context.Context
	q   Client
	key string // of the record
	rec record.Record

	pos, end int64
	first    int64        // the chunk that it started in
	index    int64        // of current
	current  record.Chunk // the last that was read, which may not have been whole
	before   record.Sum   // of all before current
	Trailer  field.Block
	done     bool

	fill       *fill
	leader     bool
	undemanded int64 // the first segment that it has left no demand for
	repair     repair

	BeforeWait func()         // is called before anything that may take long
	Tier       coopcache.Tier // of the last chunk that the store gave
	Repaired   bool
}

// NewReader returns a reader of part of the body of rec, which is stored under key.
func (m *Mover) NewReader(q Client, key string, rec record.Record, part rfc.Span) *Reader {
	b := &Reader{
		m: m, ctx: q.Request.Context(), q: q, key: key, rec: rec,
		pos: part.Start, end: part.End, first: part.Start / rec.ChunkSize,
		BeforeWait: func() {},
	}
	if b.index = b.first; b.index == 0 {
		b.before = record.EmptySum
	}
	return b
}

// Lead reads from the fill that the client's own request started, in place of Start.
func (b *Reader) Lead(k *Keeper) { b.fill, b.leader = k.fill, true }

// Cancellable returns the reader's context, and a function that interrupts it.
func (b *Reader) Cancellable() (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(b.ctx)
	b.ctx = ctx
	return ctx, cancel
}

// Start reports whether the first chunk is to be had. Until the header is sent,
// a lost body is only a miss.
func (b *Reader) Start() bool {
	b.m.mu.Lock()
	f := b.m.fills[b.rec.ID]
	b.m.mu.Unlock()
	reach := int64(math.MaxInt64)
	if b.rec.Flags.Has(rfc.FlagRepairable) {
		reach = segmentChunks // for more, a range request is the quicker way
	}
	if f != nil && f.join(b.index, reach) {
		if b.fill = f; f.holds(b.index) {
			b.Tier = coopcache.TierOrigin
			return true
		}
	}
	var err error
	b.current, err = b.fetch()
	return err == nil
}

// Next returns the next bytes, which are read-only, or [io.EOF].
func (b *Reader) Next() ([]byte, error) {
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
			b.Trailer, b.done = b.current.Trailer, true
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
func (b *Reader) fail(err error) error {
	if b.ctx.Err() != nil {
		return context.Cause(b.ctx)
	}
	b.m.pool.Counts.Aborted.Add(1)
	if work.IsPanic(err) && !b.leader || errors.Is(err, io.EOF) {
		return fmt.Errorf("%w: %s", io.ErrUnexpectedEOF, err.Error())
	}
	return err
}

// read returns the chunk at b.index, once it is whole or has more than have bytes.
func (b *Reader) read(have int) (record.Chunk, error) {
	if b.repair.whole {
		b.BeforeWait()
		return b.nextOfWhole()
	}
	if b.fill != nil {
		ch, err := b.fill.read(b.ctx, b.index, have, b.BeforeWait)
		// A client may have joined just as the fill gave up for want of clients.
		gaveUp := b.ctx.Err() == nil && (errors.Is(err, errAbandoned) || errors.Is(err, context.Canceled))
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
func (b *Reader) fetch() (record.Chunk, error) {
	store, key := b.m.store, record.Subkey(b.q.URLKey, record.ChunkMark, b.rec.ID, b.index)
	obj, found := store.Get(b.ctx, key)
	if found {
		if ch, ok := b.accept(obj); ok {
			return ch, nil
		}
	}
	if b.q.Directives.OnlyIfCached {
		return record.Chunk{}, errLost
	}
	b.BeforeWait()
	if b.fill == nil && b.repair.call == nil {
		b.demand(b.index)
	}
	lease, obj, err := store.Acquire(b.ctx, key, obj.Version, 0)
	defer lease.Release(storage.ErrLookAgain)
	if lease == nil && err == nil {
		if ch, ok := b.accept(obj); ok {
			return ch, nil
		}
	}
	ch, err := b.repairRange()
	if err == nil && b.repair.shareable {
		lease.Commit(coopcache.Object{Value: ch.Value, Expires: b.rec.Expires()})
	}
	return ch, err
}

// accept decodes a stored chunk, and checks that it has the size that belongs at b.index.
func (b *Reader) accept(obj coopcache.Object) (record.Chunk, bool) {
	ch, err := record.DecodeChunk(obj.Value)
	n, size := int64(len(ch.Data)), b.rec.ChunkSize
	fits := n == size || ch.Last && n < size
	if left := b.rec.Length - b.index*size; b.rec.Length != field.UnknownLength {
		fits = n == min(left, size) && (!ch.Last || left <= size)
	}
	if err != nil || !fits {
		b.m.pool.Counts.StoreErrors.Add(1)
		return record.Chunk{}, false
	}
	b.Tier = obj.Tier
	return ch, true
}

// Close frees the reader's share of any request to the origin.
func (b *Reader) Close() {
	if b.fill != nil {
		b.fill.leave()
		b.fill = nil
	}
	b.repair.close()
}
