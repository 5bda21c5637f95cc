package httpcache

import (
	"context"
	"errors"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/internal/loop"
)

const (
	// A body of up to inlineChunks is stored in its record. Waiters are kept for
	// up to inlineWait in the hope of that, and then read it as it comes.
	inlineChunks = 2
	inlineWait   = 50 * time.Millisecond

	// After stallTimeout without a byte from the origin, no new client joins a
	// fill. After as long without a client, the fill ends.
	stallTimeout = 30 * time.Second
)

// A keeper copies a fill to the store. It holds the lease of each chunk before
// it stores the one before, or for the first the record. So a client of another
// process, which reads in order, waits for the chunk instead of missing it.
type keeper struct {
	c      *Cache
	ctx    context.Context
	urlKey string
	key    string // of the record
	rec    record.Record
	call   *call
	fill   *fill
	claim  *claim // on the next chunk; nil if the record holds the body

	tick     loop.Signal
	progress int64 // bytes that had arrived at the last tick
	unread   bool  // no client was reading at the last tick
}

// startFill starts to read a response's body. The fill has one reader, its leader.
func (c *Cache) startFill(ctx context.Context, urlKey string, call *call, rec record.Record) *keeper {
	f := &fill{cancel: call.cancel, room: make(loop.Signal, 1), readers: 1}
	k := &keeper{c: c, ctx: ctx, urlKey: urlKey, rec: rec, call: call, fill: f, tick: make(loop.Signal, 1)}
	if !c.spawn((&pump{keeper: k}).run) {
		call.close()
		f.err = coopcache.ErrClosed
	}
	return k
}

// prepare returns the record to store: with its body if that is small and
// prompt, and otherwise with chunks to come. It reports false if the body failed.
func (k *keeper) prepare() (record.Record, bool) {
	f := k.fill
	wait, cancel := loop.WithTimeout(k.ctx, k.c.clock, inlineWait)
	defer cancel()
	for k.rec.Length <= inlineChunks*k.rec.ChunkSize && wait.Err() == nil {
		f.mu.Lock()
		head, ended, err, changed := f.head, f.ended, f.err, f.nextChange()
		f.mu.Unlock()
		if err != nil {
			return record.Record{}, false
		}
		if ended && head <= inlineChunks {
			return k.completed(k.rec), true
		}
		if head >= inlineChunks {
			break
		}
		select {
		case <-changed:
		case <-wait.Done():
		}
	}
	k.c.mu.Lock()
	k.c.fills[k.rec.ID] = f
	k.c.mu.Unlock()
	k.claim = k.claimChunk(0)
	return k.rec, true
}

// completed adds to rec what is known once the fill has ended: a small body, or else the length.
func (k *keeper) completed(rec record.Record) record.Record {
	f := k.fill
	last := f.window[(f.head-1)%windowChunks]
	length := (f.head-1)*k.rec.ChunkSize + int64(len(last.Data))
	switch {
	case f.head == 1:
		rec.Body = last.Data
	case f.head <= inlineChunks:
		rec.Body = make([]byte, 0, length)
		for _, ch := range f.window[:f.head] {
			rec.Body = append(rec.Body, ch.Data...)
		}
	default:
		if len(last.Trailer) == 0 { // or readers must go on to the chunk that holds it
			rec.Length = length
		}
		return rec
	}
	rec.Length, rec.ChunkSize, rec.Trailer = length, 0, last.Trailer
	return rec
}

// finish stores the chunks, if the record was stored under key, and lets clients see the end.
func (k *keeper) finish(key string, stored bool) {
	k.key = key
	if k.claim != nil {
		if stored {
			k.conclude(k.storeChunks())
		}
		k.claim.release(nil)
		k.c.mu.Lock()
		delete(k.c.fills, k.rec.ID)
		k.c.mu.Unlock()
	}
	f := k.fill
	f.update(func() { f.kept, f.settled = notKept, true })
	f.room.Raise()
	f.cancelIfUseless()
}

func (k *keeper) storeChunks() error {
	f := k.fill
	timer := k.c.clock.AfterFunc(stallTimeout, k.tick.Raise)
	defer func() { timer.Stop() }()
	for i := int64(0); ; {
		f.mu.Lock()
		f.kept = i
		ch, whole, err, changed := f.window[i%windowChunks], i < f.head, f.err, f.nextChange()
		f.mu.Unlock()
		f.room.Raise()
		switch {
		case whole && ch.Last:
			k.claim.release(ch.Value)
			return nil
		case whole:
			i++
			current := k.claim
			k.claim = k.claimChunk(i)
			current.release(ch.Value)
			continue
		case err != nil:
			return err
		}
		select {
		case <-changed:
		case <-k.tick:
			k.checkProgress()
			timer = k.c.clock.AfterFunc(stallTimeout, k.tick.Raise)
		}
	}
}

func (k *keeper) checkProgress() {
	f := k.fill
	f.mu.Lock()
	head, progress := f.head, f.head*k.rec.ChunkSize+int64(len(f.open))
	stalled, unread := progress == k.progress && !f.paused, f.readers == 0
	f.mu.Unlock()
	if stalled {
		k.c.drop(k.ctx, k.key, k.rec.ID)
	}
	if unread && (stalled || k.unread && !k.demanded(head)) {
		f.cancel()
	}
	k.progress, k.unread = progress, unread
}

// conclude brings the record into line with how its body ended.
func (k *keeper) conclude(err error) {
	switch {
	case errors.Is(err, errAbandoned) && k.rec.Flags.Has(rfc.FlagRepairable):
	case err != nil:
		k.c.drop(k.ctx, k.key, k.rec.ID)
	case k.rec.Length == field.UnknownLength || k.fill.head <= inlineChunks:
		k.c.swap(k.ctx, k.key, k.rec.ID, 0, func(rec record.Record) coopcache.Object {
			rec = k.completed(rec)
			return rec.Object()
		})
	}
}

// A claim is the lease of one chunk, held by a goroutine until its value comes.
type claim struct {
	value    chan []byte
	done     chan struct{}
	released bool
}

// claimChunk returns once it has the lease of chunk i, or knows that it gets none.
func (k *keeper) claimChunk(i int64) *claim {
	c, key, expires := k.c, record.Subkey(k.urlKey, record.ChunkMark, k.rec.ID, i), k.rec.Expires()
	cl := &claim{value: make(chan []byte, 1), done: make(chan struct{})}
	held := make(chan struct{})
	hold := func() {
		defer close(cl.done)
		var value []byte
		leased := false
		await := func(context.Context, string) (coopcache.Object, error) {
			leased = true
			close(held)
			if value = <-cl.value; value == nil {
				return coopcache.Object{}, errRetry
			}
			return coopcache.Object{Value: value, Expires: expires}, nil
		}
		obj, err := c.store.Fetch(k.ctx, key, await)
		if !leased {
			_, _ = await(k.ctx, key)
		}
		// The key is this body's alone, so a second try undoes nothing.
		if value != nil && (err != nil || obj.Version == 0) {
			c.create(k.ctx, key, coopcache.Object{Value: value, Expires: expires})
		}
	}
	if c.spawn(hold) {
		<-held
	} else {
		close(cl.done)
	}
	return cl
}

// release stores the chunk, or nothing if value is nil, and ends the lease.
func (cl *claim) release(value []byte) {
	if !cl.released {
		cl.released = true
		cl.value <- value
		<-cl.done
	}
}
