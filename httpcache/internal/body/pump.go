package body

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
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

	// drainTimeout is how long the origin has to end a response whose last byte has come.
	drainTimeout = 30 * time.Second
)

// A pump moves a body from the origin into a fill, at the pace of the fastest
// client anywhere. So memory stays flat, and a lone client never loses a chunk.
type pump struct {
	m      *Mover
	stored Stored
	call   *origin.Call
	fill   *fill
	cutter cutter
	skip   int64 // bytes that come before the first chunk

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
	defer func() {
		if v := recover(); v != nil { // of a RoundTripper's body
			p.fill.stop(p.m.pool.Recovered(v))
		}
	}()
	if err := p.move(); err != nil {
		p.fill.stop(cmp.Or(context.Cause(p.call.Ctx), err))
	} else if p.cutter.length != field.UnknownLength {
		// Read to the end, so that a connection is reused and a handler is not cancelled.
		timer := p.m.pool.Clock.AfterFunc(drainTimeout, p.call.Cancel)
		defer timer.Stop()
		_, _ = io.CopyN(io.Discard, p.call.Resp.Body, 1)
	}
}

func (p *pump) move() error {
	f, clock := p.fill, p.m.pool.Clock
	if _, err := io.CopyN(io.Discard, p.call.Resp.Body, p.skip); err != nil {
		return err
	}
	arrived := func(data []byte) {
		now := clock.Now()
		f.update(func() { f.open, f.heard, f.stalled = data, now, false })
	}
	for ended := false; !ended; {
		if err := p.awaitRoom(); err != nil {
			return err
		}
		ch, err := p.cutter.next(arrived)
		if err != nil {
			return err
		}
		ended = ch.Last || p.cutter.index == f.until
		f.update(func() {
			if err = f.err; err == nil {
				f.window[f.head%windowChunks] = ch
				f.head, f.open, f.ended, f.heard, f.stalled = f.head+1, nil, ended, time.Time{}, false
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// awaitRoom waits until the next chunk would push out none that is still needed.
func (p *pump) awaitRoom() error {
	f, ctx, clock := p.fill, p.call.Ctx, p.m.pool.Clock
	var orphaned time.Duration
	for interval := firstPoll; ; {
		now := clock.Now()
		f.mu.Lock()
		head, shared, orphan := f.head, f.kept != notKept, f.readers == 0
		kept := head-f.kept < windowChunks
		wanted := head-f.lead < windowChunks || head < p.granted ||
			orphan && (f.finishing || (head-f.lead)*p.cutter.size < orphanBytes)
		if kept && wanted {
			f.heard = now
		}
		f.mu.Unlock()
		switch {
		case kept && wanted:
			return nil
		case orphan && orphaned >= orphanPatience:
			return errAbandoned
		case kept && shared && now.Sub(p.polled) >= firstPoll:
			if p.polled = now; p.m.demanded(ctx, &p.stored, head) {
				p.granted = (head/segmentChunks + 1) * segmentChunks
				continue
			}
		}
		wait, cancel := loop.WithTimeout(ctx, clock, interval)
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
func (m *Mover) demanded(ctx context.Context, s *Stored, i int64) bool {
	_, _, ok := m.store.Read(ctx, s.demandKey(i), s.ID)
	return ok
}

// demand tells the process that fills this body, if any, not to wait for its own clients.
func (b *Reader) demand(i int64) {
	if segment := i / segmentChunks; segment+1 != b.demanded {
		b.demanded = segment + 1
		obj := coopcache.Object{Value: record.Token(b.rec.ID), Expires: b.m.pool.Clock.Now().Add(demandLifetime)}
		b.m.store.PutIfAbsent(b.ctx, b.rec.demandKey(i), obj)
	}
}
