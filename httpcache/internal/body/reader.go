package body

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/work"
	"github.com/coopcache/coopcache/internal/loop"
)

// ErrLost means that the store lacks part of a body, and that the origin cannot be asked for that part alone.
var ErrLost = errors.New("httpcache: the store has lost part of the body")

// A Client is the request that a body is read for.
type Client struct {
	Request    *http.Request
	Directives rfc.RequestDirectives
	Origin     origin.Origin
	Rules      *rfc.Rules
}

// A Part is a span of a body, and the text that a client gets before it.
type Part struct {
	Before []byte
	rfc.Span
}

// A Reader reads parts of a chunked response for one client. It takes each chunk
// from a fill of this process, or else from the store, or else has the origin asked.
type Reader struct {
	m   *Mover
	ctx context.Context
	q   Client
	rec Stored

	BeforeWait func()         // is called before anything that may take long
	Tier       coopcache.Tier // of the last chunk that the store gave
	Repaired   bool           // it has asked the origin for chunks
	Trailer    field.Block    // is set at the end

	parts    []Part // after this one
	text     []byte // to send before pos
	pos, end int64
	done     bool // with this part

	first   int64        // the chunk that it started in
	rewound bool         // it has gone back, so no sum covers all that the client has
	index   int64        // of current
	current record.Chunk // the last that was read, which may not have been whole
	before  record.Sum   // of all before current

	fill     *fill
	leader   bool  // its own request started the fill
	demanded int64 // one more than the segment that it last left a demand for
	refetch  *refetch
}

// NewReader returns a reader of one or more parts of a body.
func (m *Mover) NewReader(q Client, rec Stored, first Part, rest []Part) *Reader {
	b := &Reader{m: m, ctx: q.Request.Context(), q: q, rec: rec, BeforeWait: func() {}, parts: rest, index: -1}
	b.seek(first)
	b.first = b.index
	return b
}

func (b *Reader) seek(p Part) {
	b.text, b.pos, b.end, b.done = p.Before, p.Start, p.End, p.Start == p.End
	if i := p.Start / b.rec.ChunkSize; i != b.index && !b.done {
		b.rewound = b.rewound || i < b.index
		b.index, b.current, b.before = i, record.Chunk{}, record.UnknownSum
		if i == 0 {
			b.before = record.EmptySum
		}
	}
}

// Lead reads from the fill that the client's own request started, in place of Start.
func (b *Reader) Lead(k *Keeper) { b.fill, b.leader = k.fill, true }

// Outlasted reports whether the client's request has started a fill that goes well past what it reads.
func (b *Reader) Outlasted() bool {
	return b.leader && b.end != field.UnknownLength &&
		min(b.fill.until, b.rec.Length/b.rec.ChunkSize+1) > b.end/b.rec.ChunkSize+inlineChunks
}

// Cancellable returns the reader's context, and a function that interrupts it.
func (b *Reader) Cancellable() (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(b.ctx)
	b.ctx = ctx
	return ctx, cancel
}

// Start makes sure of the first chunk, before the header is sent. It returns
// [ErrLost] if the request is a miss after all, a [Refusal], or the origin's error.
func (b *Reader) Start() error {
	fills := b.m.shared(b.rec.ID)
	if !b.rec.repairable() && slices.ContainsFunc(fills, (*fill).isStalled) {
		return ErrLost
	}
	if b.join(fills, b.index, true) && b.fill.holds(b.index) {
		b.Tier = coopcache.TierOrigin
		return b.lookAhead()
	}
	ch, _, err := b.find(true)
	if b.current = ch; err != nil || b.leader {
		return err
	}
	return b.lookAhead()
}

// join moves the reader to a fill that will have chunk i, if there is one.
func (b *Reader) join(fills []*fill, i int64, behind bool) bool {
	for _, f := range fills {
		if f != b.fill && f.join(i, behind) {
			b.leave()
			b.fill = f
			return true
		}
	}
	return false
}

func (b *Reader) leave() {
	if b.fill != nil {
		b.fill.leave()
		b.fill, b.leader = nil, false
	}
}

// Next returns the next bytes, which are read-only, or [io.EOF].
func (b *Reader) Next() ([]byte, error) {
	for {
		if text := b.text; len(text) > 0 {
			b.text = nil
			return text, nil
		}
		if b.done && len(b.parts) == 0 {
			return nil, io.EOF
		}
		if b.done {
			b.finishChunk()
			b.seek(b.parts[0])
			b.parts = b.parts[1:]
			continue
		}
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
			continue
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
}

// finishChunk lets the reader's own fill complete its chunk before another part is
// asked for, since a handler's next call may cancel the one before.
func (b *Reader) finishChunk() {
	for b.leader && b.current.Value == nil && len(b.parts) > 1 {
		ch, err := b.fill.read(b.ctx, b.index, len(b.current.Data), false, b.BeforeWait)
		if err != nil {
			return
		}
		b.current = ch
	}
}

// A reader gives up on a chunk when so many fills have failed to bring more of it,
// or when it has gone from fill to fill so often.
const (
	maxFailures = 3
	maxMoves    = 32
)

// read returns the chunk at b.index, once it is whole or has more than have bytes.
func (b *Reader) read(have int) (record.Chunk, error) {
	if b.refetch != nil {
		b.BeforeWait()
		return b.nextOfWhole()
	}
	var giveUp time.Time // set once the origin has fallen silent
	for moves, failures := 0, 0; moves < maxMoves; moves++ {
		if b.fill != nil {
			ch, err := b.fill.read(b.ctx, b.index, have, false, b.BeforeWait)
			if errors.Is(err, errStalled) {
				ch, err = b.outwait(have, &giveUp)
			}
			switch {
			case errors.Is(err, errResumed):
				moves--
				continue
			case err == nil || b.ctx.Err() != nil || errors.Is(err, origin.ErrSilent):
				return ch, err
			case errors.Is(err, errElsewhere): // it stays, for the fill may have later chunks
			case errors.Is(err, errStalled), errors.Is(err, errAbandoned), errors.Is(err, errMerged), errors.Is(err, context.Canceled):
				b.leave()
			default:
				if failures++; !b.rec.repairable() || failures == maxFailures || b.leader && work.IsCrash(err) {
					return ch, err
				}
				b.leave()
			}
		}
		ch, found, err := b.find(false)
		if refusal, ok := errors.AsType[*Refusal](err); ok {
			refusal.Call.Close()
		}
		if errors.Is(err, ErrLost) && !errors.Is(err, errChanged) && b.ctx.Err() == nil {
			b.m.store.DeleteIf(b.ctx, b.rec.Key, b.rec.ID)
			return b.fetchWhole()
		}
		if found || err != nil {
			return ch, err
		}
	}
	return record.Chunk{}, ErrLost
}

// outwait deals with a fill that has stalled. A reader that can ask for the rest
// by a range does so, unless the silent request is its own. The others stay, and
// look each second for what another request may have brought.
func (b *Reader) outwait(have int, giveUp *time.Time) (record.Chunk, error) {
	clock, limits := b.m.pool.Clock, b.m.timeouts
	if giveUp.IsZero() {
		*giveUp = clock.Now().Add(limits.Silence - limits.Takeover)
	}
	for rescued := b.leader; ; {
		left := giveUp.Sub(clock.Now())
		switch {
		case left <= 0:
			return record.Chunk{}, origin.ErrSilent
		case b.rec.repairable():
			if !b.leader || b.has(b.index) {
				return record.Chunk{}, errStalled
			}
		case !rescued && b.fill.setRescuer(true):
			rescued = true
			ch, err := b.fetchWhole()
			if b.fill.setRescuer(false); err == nil {
				b.leave()
				return ch, nil
			}
			b.closeRefetch()
		}
		wait, cancel := loop.WithTimeout(b.ctx, clock, min(left, time.Second))
		ch, err := b.fill.read(wait, b.index, have, true, b.BeforeWait)
		timedOut := err != nil && wait.Err() != nil && b.ctx.Err() == nil
		cancel()
		if !timedOut {
			return ch, err
		}
		if !b.fill.isStalled() {
			*giveUp = time.Time{}
			return record.Chunk{}, errResumed
		}
	}
}

var errResumed = errors.New("httpcache: the origin is sending again")

// accept decodes a stored chunk, and checks that it has the size that belongs at i.
func (b *Reader) accept(i int64, obj coopcache.Object) (record.Chunk, bool) {
	ch, err := record.DecodeChunk(obj.Value)
	n, size := int64(len(ch.Data)), b.rec.ChunkSize
	fits := n == size || ch.Last && n < size
	if left := b.rec.Length - i*size; b.rec.Length != field.UnknownLength {
		fits = n == min(left, size) && (!ch.Last || left <= size)
	}
	if err != nil || !fits {
		b.m.pool.Counts.StoreErrors.Add(1)
		return record.Chunk{}, false
	}
	b.Tier = obj.Tier
	return ch, true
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

// has reports whether the store has chunk i.
func (b *Reader) has(i int64) bool {
	_, ok := b.m.store.Get(b.ctx, b.rec.chunkKey(i))
	return ok
}

// Close frees the reader's share of any request to the origin.
func (b *Reader) Close() {
	b.leave()
	b.closeRefetch()
}
