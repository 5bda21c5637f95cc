package body

import (
	"cmp"
	"context"
	"errors"
	"net/http"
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

	// claimWait is how long a keeper waits for a chunk that another fill has claimed.
	claimWait = 2 * time.Second

	// A fill that could be resumed ends when it has had no client for unreadTime.
	unreadTime = 30 * time.Second
)

var errTooLarge = errors.New("httpcache: the body is over the limit on an object's size")

// A Keeper copies a fill to the store, and watches its origin for silence. It
// claims each chunk, by taking its lease, before it stores the one before or for the
// first the record. So a client of another process, which reads in order, waits
// for the chunk instead of missing it.
type Keeper struct {
	m        *Mover
	ctx      context.Context
	rec      Stored
	fill     *fill
	maxBytes int64 // zero is no limit
	unsized  bool  // the record does not have the body's length
	merges   bool  // it stops at a chunk that is not missing

	chunked bool           // the record does not hold the body
	claim   *storage.Lease // on the next chunk
	ahead   *storage.Lease // on the chunk aheadAt, which the fill was started for
	aheadAt int64

	tick        loop.Signal
	timer       coopcache.Timer
	unreadSince time.Time
}

// Chunks returns the whole chunks within the bytes got of a response's body.
func Chunks(rec *record.Record, got rfc.Span) (from, until int64) {
	from = (got.Start + rec.ChunkSize - 1) / rec.ChunkSize
	if got.End == rec.Length {
		return from, toTheEnd
	}
	return from, got.End / rec.ChunkSize
}

// StartFill starts to read the bytes got of a new response's body, of which it
// stores at most maxBytes. The fill has one reader, its leader.
func (m *Mover) StartFill(ctx context.Context, rec Stored, call *origin.Call, got rfc.Span, maxBytes int64) *Keeper {
	k := m.startFill(ctx, rec, call, got, record.UnknownSum, rec.sequential())
	k.maxBytes, k.unsized = maxBytes, rec.Length == field.UnknownLength
	return k
}

// startFill takes the sum of all that comes before the fill's first chunk.
func (m *Mover) startFill(ctx context.Context, rec Stored, call *origin.Call, got rfc.Span, sum record.Sum, sequential bool) *Keeper {
	from, until := Chunks(&rec.Record, got)
	if from == 0 {
		sum = record.EmptySum
	}
	resumable := !sequential && (call.Status == http.StatusPartialContent || call.Header.Get("Accept-Ranges") == "bytes")
	f := &fill{
		from: from, until: until, sequential: sequential, cancel: call.Cancel, room: make(loop.Signal, 1),
		head: from, lead: from, kept: from, readers: 1, heard: m.pool.Clock.Now(),
		finishing: !resumable && rec.Length != field.UnknownLength,
	}
	p := &pump{
		m: m, stored: rec, call: call, fill: f, skip: from*rec.ChunkSize - got.Start,
		cutter: cutter{resp: call.Resp, size: rec.ChunkSize, length: rec.Length, index: from, sum: sum},
	}
	if !m.pool.Go(p.run) {
		call.Close()
		f.err = coopcache.ErrClosed
	}
	return &Keeper{m: m, ctx: ctx, rec: rec, fill: f, tick: make(loop.Signal, 1)}
}

// Leave gives up the leader's place among the fill's readers.
func (k *Keeper) Leave() { k.fill.leave() }

// AwaitStart waits until the fill has ended or has as much as a record can hold,
// and returns why it failed before that.
func (k *Keeper) AwaitStart(ctx context.Context) error {
	for f := k.fill; ; {
		f.mu.Lock()
		started, err, changed := f.ended || f.head-f.from >= inlineChunks, f.err, f.nextChange()
		f.mu.Unlock()
		if started || err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Prepare returns the record to store: with its body if that is small and
// prompt, and otherwise with chunks to come. It reports false if the body failed.
func (k *Keeper) Prepare() (record.Record, bool) {
	f, rec := k.fill, k.rec.Record
	wait, cancel := loop.WithTimeout(k.ctx, k.m.pool.Clock, inlineWait)
	defer cancel()
	if k.whole() && rec.Length <= inlineChunks*rec.ChunkSize && wait.Err() == nil {
		_ = k.AwaitStart(wait) // the fill shows how far it has got
		f.mu.Lock()
		small, err := f.ended && f.head <= inlineChunks, f.err
		f.mu.Unlock()
		if err != nil {
			return record.Record{}, false
		}
		if small {
			rec = k.completed(rec)
			return rec, !k.tooLarge(rec.Length)
		}
	}
	k.share()
	k.claim, _ = k.claimChunk(f.from)
	return rec, true
}

func (k *Keeper) share() {
	k.chunked = true
	k.m.share(k.rec.ID, k.fill)
}

func (k *Keeper) whole() bool { return k.fill.from == 0 && k.fill.until == toTheEnd }

func (k *Keeper) tooLarge(length int64) bool { return k.maxBytes > 0 && length > k.maxBytes }

// completed adds to rec what is known once its last chunk has come: a small body, or else the length.
func (k *Keeper) completed(rec record.Record) record.Record {
	f := k.fill
	last := f.window[(f.head-1)%windowChunks]
	length := (f.head-1)*k.rec.ChunkSize + int64(len(last.Data))
	switch {
	case f.head == 1:
		rec.Body = last.Data
	case f.head <= inlineChunks && f.from == 0:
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

// Finish stores the chunks, if the record was stored under key, and lets clients
// see the end. It returns when the fill has ended.
func (k *Keeper) Finish(key string, stored bool) {
	k.rec.Key = key
	f := k.fill
	defer func() {
		if v := recover(); v != nil { // of the store
			f.stop(k.m.pool.Recovered(v))
		}
		if k.claim.Release(storage.ErrLookAgain); k.chunked {
			k.ahead.Release(storage.ErrLookAgain)
			k.m.unshare(k.rec.ID, f)
		}
		f.update(func() { f.kept, f.settled = notKept, true })
		f.room.Raise()
		f.cancelIfUseless()
		_, _ = k.await(notKept)
		if k.timer != nil {
			k.timer.Stop()
		}
	}()
	if k.chunked && stored {
		k.conclude(k.storeChunks())
	}
}

func (k *Keeper) storeChunks() error {
	f := k.fill
	for i := f.from; ; i++ {
		ch, err := k.await(i)
		if err != nil {
			return err
		}
		if k.tooLarge(i*k.rec.ChunkSize + int64(len(ch.Data))) {
			return errTooLarge
		}
		current, more, taken := k.claim, !ch.Last && i+1 < f.until, false
		// Without a claim, storing may wait for another fill, which may want the next claim first.
		if current == nil && !k.shortOfAhead(i) {
			k.storeChunk(nil, i, ch)
		}
		if k.claim = nil; more {
			k.claim, taken = k.claimChunk(i + 1)
		}
		if current != nil {
			k.storeChunk(current, i, ch)
		}
		switch {
		case taken && k.merges:
			f.stop(errMerged)
			return errMerged
		case !more:
			return nil
		case i%segmentChunks == segmentChunks-1:
			k.checkRoom(i)
		}
	}
}

// claimChunk returns the lease of chunk i, or else whether the store or another fill has the chunk.
func (k *Keeper) claimChunk(i int64) (lease *storage.Lease, taken bool) {
	if k.ahead != nil && i == k.aheadAt {
		return k.ahead, false
	}
	patience := claimWait
	if k.shortOfAhead(i) {
		patience = lookAheadWait
	}
	lease, _, err := k.m.store.Acquire(k.ctx, k.rec.chunkKey(i), 0, patience)
	return lease, lease == nil && (err == nil || errors.Is(err, storage.ErrImpatient))
}

// shortOfAhead reports whether the keeper has the lease of a chunk after i. It then
// leaves i to any other fill that has claimed it, as that may be waiting for the lease.
func (k *Keeper) shortOfAhead(i int64) bool { return k.ahead != nil && i < k.aheadAt }

func (k *Keeper) storeChunk(claim *storage.Lease, i int64, ch record.Chunk) {
	obj := coopcache.Object{Value: ch.Value, Expires: k.rec.Expires()}
	// The key is this body's alone, so a second try undoes nothing.
	if claim.Commit(obj) != 0 {
		return
	}
	ctx, cancel := loop.WithTimeout(k.ctx, k.m.pool.Clock, claimWait)
	defer cancel()
	if k.m.store.PutIfAbsent(ctx, k.rec.chunkKey(i), obj) || ctx.Err() == nil || claim == nil {
		return
	}
	// The claim was passed on while the origin was slow, and each waiter in turn
	// would ask it and lose the claim too. A Put voids it, and they find the chunk.
	ctx, cancel = loop.WithTimeout(k.ctx, k.m.pool.Clock, claimWait)
	defer cancel()
	_ = k.m.store.Put(ctx, k.rec.chunkKey(i), obj) // or a reader asks for it
}

// checkRoom stops a download for the store's sake once the store has begun to drop
// it. It reads another early chunk each time, since a read may keep one in.
func (k *Keeper) checkRoom(i int64) {
	f := k.fill
	f.mu.Lock()
	check := f.finishing && f.readers == 0
	f.mu.Unlock()
	if check {
		if _, ok := k.m.store.Get(k.ctx, k.rec.chunkKey(f.from+i/segmentChunks)); !ok {
			f.update(func() { f.finishing = false })
		}
	}
}

// await returns chunk i once it is whole, or an error once it never will be.
func (k *Keeper) await(i int64) (record.Chunk, error) {
	f := k.fill
	for {
		f.mu.Lock()
		f.kept = i
		ch, whole, ended, err, changed := f.window[i%windowChunks], i < f.head, f.ended, f.err, f.nextChange()
		f.mu.Unlock()
		f.room.Raise()
		switch {
		case whole:
			return ch, nil
		case err != nil || ended:
			return record.Chunk{}, cmp.Or(err, errElsewhere)
		case k.timer == nil:
			k.watch()
		}
		select {
		case <-changed:
		case <-k.tick:
			k.watch()
		}
	}
}

// watch acts on an origin that is silent and on a fill that no one reads, and sets the timer for the next look.
func (k *Keeper) watch() {
	f, limits, now := k.fill, k.m.timeouts, k.m.pool.Clock.Now()
	var silent time.Duration
	var unread bool
	var head int64
	f.update(func() {
		if !f.heard.IsZero() {
			silent = now.Sub(f.heard)
		}
		f.stalled = silent >= limits.Takeover
		head, unread = f.head, f.readers == 0 && !f.finishing
	})
	if !unread || k.unreadSince.IsZero() {
		k.unreadSince = now
	}
	next := min(limits.Takeover, limits.Silence) - silent
	switch {
	case silent >= limits.Silence:
		f.stop(origin.ErrSilent)
		return
	case now.Sub(k.unreadSince) >= unreadTime && !k.m.demanded(k.ctx, &k.rec, head):
		f.stop(errAbandoned)
		return
	case silent >= limits.Takeover:
		k.claim.PassOn()
		k.ahead.PassOn()
		next = min(limits.Takeover, limits.Silence-silent)
	}
	k.timer = k.m.pool.Clock.AfterFunc(next, k.tick.Raise)
}

// conclude brings the record into line with how its fill ended.
func (k *Keeper) conclude(err error) {
	store, rec, f := k.m.store, &k.rec, k.fill
	switch {
	case errors.Is(err, errTooLarge) || errors.Is(err, errAbandoned) && !rec.repairable() && rec.Length != field.UnknownLength:
		// The marker keeps requests for ranges from starting the download again at once.
		store.Swap(k.ctx, rec.Key, rec.ID, 0, func(record.Record) coopcache.Object {
			return record.PassMarker(store.NewID(), k.m.pool.Clock.Now())
		})
	case err != nil && !rec.repairable():
		store.DeleteIf(k.ctx, rec.Key, rec.ID)
	case err != nil || !f.window[(f.head-1)%windowChunks].Last: // its chunks stay, and a reader asks for the rest
	case k.unsized || k.whole() && f.head <= inlineChunks:
		store.Swap(k.ctx, rec.Key, rec.ID, 0, func(stored record.Record) coopcache.Object {
			stored = k.completed(stored)
			return stored.Object()
		})
	}
}
