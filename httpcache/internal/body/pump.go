package body

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/internal/loop"
)

const (
	// A fill that all its clients have left goes on for the store, this far.
	orphanBytes = 16 << 20

	// A client of another process that waits for a chunk leaves a demand for its
	// segment in the store. A pump that its own clients hold up looks for one,
	// ever less often, and gives up at last if they have all left.
	segmentChunks  = 64
	demandLifetime = 10 * time.Minute
	firstPoll      = 20 * time.Millisecond
	lastPoll       = 500 * time.Millisecond
	orphanPatience = 5 * time.Second
)

// A pump moves a body from the origin into a fill, at the pace of the fastest
// client anywhere. So memory stays flat, and a lone client never loses a chunk.
type pump struct {
	*Keeper
	granted int64 // it may go up to this chunk for the sake of other processes
	polled  time.Time
}

func (p *pump) run() {
	// Closing the body also ends a Read that takes no notice of the context.
	stop := context.AfterFunc(p.call.Ctx, p.call.Close)
	defer func() {
		if stop() {
			p.call.Close()
		}
	}()
	f := p.fill
	defer func() {
		if v := recover(); v != nil { // of a RoundTripper's body
			err := p.m.pool.Recovered(v)
			f.update(func() { f.err = err })
		}
	}()
	k := cutter{resp: p.call.Resp, size: p.rec.ChunkSize, length: p.rec.Length, sum: record.EmptySum}
	arrived := func(data []byte) { f.update(func() { f.open = data }) }
	for last := false; !last; {
		var ch record.Chunk
		err := p.awaitRoom()
		if err == nil {
			ch, err = k.next(arrived)
		}
		if err != nil {
			err = cmp.Or(context.Cause(p.call.Ctx), err)
			f.update(func() { f.err = err })
			return
		}
		last = ch.Last
		f.update(func() {
			f.window[f.head%windowChunks] = ch
			f.head, f.open, f.ended = f.head+1, nil, last
		})
	}
	if p.rec.Length != field.UnknownLength {
		// Read to the end, so that a connection is reused and a handler is not cancelled.
		timer := p.m.pool.Clock.AfterFunc(stallTimeout, p.call.Cancel)
		defer timer.Stop()
		_, _ = io.CopyN(io.Discard, p.call.Resp.Body, 1)
	}
}

// awaitRoom waits until the next chunk would push out none that is still needed.
func (p *pump) awaitRoom() error {
	f, ctx := p.fill, p.call.Ctx
	var orphaned time.Duration
	for interval := firstPoll; ; {
		f.mu.Lock()
		head, shared, orphan := f.head, f.kept != notKept, f.readers == 0
		kept := head-f.kept < windowChunks
		wanted := head-f.lead < windowChunks || head < p.granted || orphan && (head-f.lead)*p.rec.ChunkSize < orphanBytes
		f.paused = !kept || !wanted
		f.mu.Unlock()
		switch {
		case kept && wanted:
			return nil
		case orphan && orphaned >= orphanPatience:
			return errAbandoned
		case kept && shared && p.m.pool.Clock.Now().Sub(p.polled) >= firstPoll:
			p.polled = p.m.pool.Clock.Now()
			if p.demanded(head) {
				p.granted = (head/segmentChunks + 1) * segmentChunks
				continue
			}
		}
		wait, cancel := loop.WithTimeout(ctx, p.m.pool.Clock, interval)
		select {
		case <-f.room:
		case <-wait.Done():
			if orphan && kept {
				orphaned += interval
			}
			interval = min(2*interval, lastPoll)
		}
		cancel()
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
}

// demanded reports whether a client of another process waits in the segment of chunk i.
func (k *Keeper) demanded(i int64) bool {
	_, _, ok := k.m.store.Read(k.call.Ctx, record.Subkey(k.urlKey, record.DemandMark, k.rec.ID, i/segmentChunks), k.rec.ID)
	return ok
}

// demand tells the process that fills this body, if any, not to wait for its own clients.
func (b *Reader) demand(i int64) {
	if segment := i / segmentChunks; segment >= b.undemanded {
		b.undemanded = segment + 1
		obj := coopcache.Object{
			Value:   record.Token(b.rec.ID),
			Expires: b.m.pool.Clock.Now().Add(demandLifetime),
		}
		b.m.store.PutIfAbsent(b.ctx, record.Subkey(b.q.URLKey, record.DemandMark, b.rec.ID, segment), obj)
	}
}
