package body

import (
	"bytes"
	"context"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// A refetch is one client's own request for a whole body, of which it has the start.
type refetch struct {
	call   *origin.Call
	cutter cutter
}

func (b *Reader) closeRefetch() {
	if b.refetch != nil {
		b.refetch.call.Close()
		b.refetch = nil
	}
}

// fetchWhole is the last resort of a client in the middle of a body: it
// fetches the body from its start, and goes on with it only if it begins with
// what the client has. So the client ends with exactly that body, or with none.
func (b *Reader) fetchWhole() (record.Chunk, error) {
	sentBefore := b.index != b.first // the client has bytes of other chunks
	if sentBefore && b.before == record.UnknownSum || b.rewound || b.q.Directives.OnlyIfCached {
		return record.Chunk{}, ErrLost
	}
	b.m.pool.Counts.FullRepairs.Add(1)
	call, err := b.send(rfc.WholeBodyRequest(b.q.Request))
	if err != nil {
		return record.Chunk{}, err
	}
	b.refetch = &refetch{call, cutter{resp: call.Resp, size: b.rec.ChunkSize, length: call.Length(), sum: record.EmptySum}}
	if !b.sameResponse(call) {
		return record.Chunk{}, errChanged
	}
	for b.refetch.cutter.index < b.index {
		ch, err := b.cut()
		switch {
		case err != nil:
			return record.Chunk{}, err
		case b.refetch.cutter.index < b.index && !ch.Last:
		case b.refetch.cutter.index < b.index || sentBefore && ch.Sum != b.before:
			return record.Chunk{}, errChanged
		case ch.Last:
			return b.checkEnd(record.Chunk{Last: true, Trailer: ch.Trailer}, nil)
		}
	}
	return b.nextOfWhole()
}

// nextOfWhole returns the chunk at b.index, which a later part may have moved on.
func (b *Reader) nextOfWhole() (record.Chunk, error) {
	for b.refetch.cutter.index <= b.index {
		if ch, err := b.cut(); err != nil || b.refetch.cutter.index > b.index {
			return b.checkEnd(ch, err)
		} else if ch.Last {
			break
		}
	}
	return record.Chunk{}, ErrLost
}

// cut reads the next chunk of the refetch, while the client stays and the origin is not silent.
func (b *Reader) cut() (record.Chunk, error) {
	call, clock, silence := b.refetch.call, b.m.pool.Clock, b.m.timeouts.Silence
	defer context.AfterFunc(b.ctx, call.Cancel)()
	defer context.AfterFunc(call.Ctx, call.Close)() // for a Read that takes no notice of the context
	timer := clock.AfterFunc(silence, call.Cancel)
	ch, err := b.refetch.cutter.next(func([]byte) {
		if timer.Stop() {
			timer = clock.AfterFunc(silence, call.Cancel)
		}
	})
	if !timer.Stop() && err != nil {
		err = origin.ErrSilent
	}
	return ch, err
}

func (b *Reader) sameEncoding(call *origin.Call) bool {
	return call.Header.Get("Content-Encoding") == b.rec.Fields.Header().Get("Content-Encoding")
}

// sameResponse reports whether the header that the client has is true of a whole new response too.
func (b *Reader) sameResponse(call *origin.Call) bool {
	length := call.Length()
	return call.Status == b.rec.Status && !call.Partial() && b.rec.SameValidators(call.Header) && b.sameEncoding(call) &&
		(length == field.UnknownLength || b.rec.Length == field.UnknownLength || length == b.rec.Length)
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
		if more, err := b.cut(); err != nil || len(more.Data) > 0 {
			return record.Chunk{}, errChanged
		}
	}
	if !bytes.HasPrefix(ch.Data, b.current.Data) ||
		b.rec.Length != field.UnknownLength && (end > b.rec.Length || ch.Last && end < b.rec.Length) {
		return record.Chunk{}, errChanged
	}
	return ch, nil
}
