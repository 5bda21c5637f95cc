package body

import (
	"context"
	"errors"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/storage"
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

// A Keeper copies a fill to the store. It holds the lease of each chunk before
// it stores the one before, or for the first the record. So a client of another
// process, which reads in order, waits for the chunk instead of missing it.
type Keeper struct {
	m      *Mover
	ctx    context.Context
	urlKey string
	key    string // of the record
	rec    record.Record
	call   *origin.Call
	fill   *fill
	claim  *claim // on the next chunk; nil if the record holds the body

	tick     loop.Signal
	progress int64 // bytes that had arrived at the last tick
	unread   bool  // no client was reading at the last tick
}

// StartFill starts to read a response's body. The fill has one reader, its leader.
func (m *Mover) StartFill(ctx context.Context, urlKey string, call *origin.Call, rec record.Record) *Keeper {
	f := &fill{cancel: call.Cancel, room: make(loop.Signal, 1), readers: 1}
	k := &Keeper{m: m, ctx: ctx, urlKey: urlKey, rec: rec, call: call, fill: f, tick: make(loop.Signal, 1)}
	if !m.pool.Go((&pump{Keeper: k}).run) {
		call.Close()
		f.err = coopcache.ErrClosed
	}
	return k
}

// Prepare returns the record to store: with its body if that is small and
// prompt, and otherwise with chunks to come. It reports false if the body failed.
func (k *Keeper) Prepare() (record.Record, bool) {
	f := k.fill
	wait, cancel := loop.WithTimeout(k.ctx, k.m.pool.Clock, inlineWait)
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
	k.m.mu.Lock()
	k.m.fills[k.rec.ID] = f
	k.m.mu.Unlock()
	k.claim = k.claimChunk(0)
	return k.rec, true
}

// completed adds to rec what is known once the fill has ended: a small body, or else the length.
func (k *Keeper) completed(rec record.Record) record.Record {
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

// Finish stores the chunks, if the record was stored under key, and lets clients see the end.
func (k *Keeper) Finish(key string, stored bool) {
	k.key = key
	if k.claim != nil {
		if stored {
			k.conclude(k.storeChunks())
		}
		k.claim.lease.Release(storage.ErrLookAgain)
		k.m.mu.Lock()
		delete(k.m.fills, k.rec.ID)
		k.m.mu.Unlock()
	}
	f := k.fill
	f.update(func() { f.kept, f.settled = notKept, true })
	f.room.Raise()
	f.cancelIfUseless()
}

func (k *Keeper) storeChunks() error {
	f := k.fill
	timer := k.m.pool.Clock.AfterFunc(stallTimeout, k.tick.Raise)
	defer func() { timer.Stop() }()
	for i := int64(0); ; {
		f.mu.Lock()
		f.kept = i
		ch, whole, err, changed := f.window[i%windowChunks], i < f.head, f.err, f.nextChange()
		f.mu.Unlock()
		f.room.Raise()
		switch {
		case whole && ch.Last:
			k.storeChunk(k.claim, ch)
			return nil
		case whole:
			i++
			current := k.claim
			k.claim = k.claimChunk(i)
			k.storeChunk(current, ch)
			continue
		case err != nil:
			return err
		}
		select {
		case <-changed:
		case <-k.tick:
			k.checkProgress()
			timer = k.m.pool.Clock.AfterFunc(stallTimeout, k.tick.Raise)
		}
	}
}

func (k *Keeper) checkProgress() {
	f := k.fill
	f.mu.Lock()
	head, progress := f.head, f.head*k.rec.ChunkSize+int64(len(f.open))
	stalled, unread := progress == k.progress && !f.paused, f.readers == 0
	f.mu.Unlock()
	if stalled {
		k.m.store.DeleteIf(k.ctx, k.key, k.rec.ID)
	}
	if unread && (stalled || k.unread && !k.demanded(head)) {
		f.cancel()
	}
	k.progress, k.unread = progress, unread
}

// conclude brings the record into line with how its body ended.
func (k *Keeper) conclude(err error) {
	switch {
	case errors.Is(err, errAbandoned) && k.rec.Flags.Has(rfc.FlagRepairable):
	case err != nil:
		k.m.store.DeleteIf(k.ctx, k.key, k.rec.ID)
	case k.rec.Length == field.UnknownLength || k.fill.head <= inlineChunks:
		k.m.store.Swap(k.ctx, k.key, k.rec.ID, 0, func(rec record.Record) coopcache.Object {
			rec = k.completed(rec)
			return rec.Object()
		})
	}
}

// A claim is the right to store one chunk.
type claim struct {
	key   string
	lease *storage.Lease // nil if the store gave none
}

// claimChunk returns once it has the lease of chunk i, or knows that it gets none.
func (k *Keeper) claimChunk(i int64) *claim {
	cl := &claim{key: record.Subkey(k.urlKey, record.ChunkMark, k.rec.ID, i)}
	cl.lease, _, _ = k.m.store.Acquire(k.ctx, cl.key, 0, 0)
	return cl
}

func (k *Keeper) storeChunk(cl *claim, ch record.Chunk) {
	obj := coopcache.Object{Value: ch.Value, Expires: k.rec.Expires()}
	// The key is this body's alone, so a second try undoes nothing.
	if cl.lease.Commit(obj) == 0 {
		k.m.store.PutIfAbsent(k.ctx, cl.key, obj)
	}
}

// Leave gives up the leader's place among the fill's readers.
func (k *Keeper) Leave() { k.fill.leave() }
