package body

import (
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/internal/loop"
)

// windowChunks is how many chunks a fill holds, and so how far it runs ahead of
// its fastest reader. A slower reader finds its chunks in the store.
const windowChunks = 8

// toTheEnd is the chunk before which a fill stops if it takes the rest of the body.
const toTheEnd = math.MaxInt64

// Why a fill does not give a chunk, though nothing has failed.
var (
	errAbandoned = errors.New("httpcache: no client wants the rest of the body")
	errMerged    = errors.New("httpcache: the store has the next chunk, or will have")
	errElsewhere = errors.New("httpcache: the chunk is not in the fill's window, and will not be")
	errStalled   = errors.New("httpcache: the origin has fallen silent")
)

// A fill is the newest part of a response that is arriving. One pump writes it,
// and one keeper and any number of clients read it.
type fill struct {
	from, until int64 // its chunks
	sequential  bool  // there is no quicker way to a later chunk

	cancel func()      // ends the call to the origin
	room   loop.Signal // wakes the pump

	mu      sync.Mutex
	changed chan struct{} // closed at the next change; nil while no one waits
	window  [windowChunks]record.Chunk
	head    int64  // the chunk that is arriving
	open    []byte // its data so far
	ended   bool   // the fill's last chunk is in the window
	err     error  // why it never will be

	heard   time.Time // since when the pump has waited for the origin; zero while it waits for readers
	stalled bool      // that has been longer than Timeouts.Takeover
	rescuer bool      // one reader is fetching a stalled body again from its start

	// Clients see the end, good or bad, only when the store has. So whoever has
	// read a whole response finds it stored, and never finds a broken one.
	settled bool

	readers   int
	lead      int64 // the furthest chunk that a client has asked for
	kept      int64 // the keeper's next chunk
	finishing bool  // it goes on to its end without readers, as it could not be resumed
}

// notKept is the keeper's next chunk once it needs no more.
const notKept = math.MaxInt64

// update makes a change under the lock, and wakes all who wait for one.
func (f *fill) update(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
	if f.changed != nil {
		close(f.changed)
		f.changed = nil
	}
}

// nextChange is called with the lock held.
func (f *fill) nextChange() <-chan struct{} {
	if f.changed == nil {
		f.changed = make(chan struct{})
	}
	return f.changed
}

// stop ends a fill before its end. The first reason counts.
func (f *fill) stop(why error) {
	f.update(func() {
		if f.err == nil && !f.ended {
			f.err = why
		}
	})
	f.cancel()
}

// join adds a reader of chunk i, if the fill is sound and will soon have that.
// With behind it also takes a reader whose chunk has left the window.
func (f *fill) join(i int64, behind bool) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	far := i-f.head > segmentChunks && !f.sequential // a range request is then the quicker way
	if f.err != nil || f.stalled || far || i < f.from || i >= f.until || !behind && i < f.head-windowChunks {
		return false
	}
	f.readers++
	return true
}

func (f *fill) leave() {
	f.mu.Lock()
	f.readers--
	f.mu.Unlock()
	f.room.Raise()
	f.cancelIfUseless()
}

// cancelIfUseless ends a fill that neither a client nor the store is taking.
func (f *fill) cancelIfUseless() {
	f.mu.Lock()
	useless := f.readers == 0 && f.kept == notKept && !f.ended
	f.mu.Unlock()
	if useless {
		f.stop(errAbandoned)
	}
}

// holds reports whether chunk i is in the window or still to come.
func (f *fill) holds(i int64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return i >= max(f.from, f.head-windowChunks) && i < f.until
}

func (f *fill) isStalled() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.stalled
}

// setRescuer reports whether it changed anything, so that one reader at a time is the rescuer.
func (f *fill) setRescuer(on bool) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	changed := f.rescuer != on
	f.rescuer = on
	return changed
}

// read returns chunk i once it is whole or has more than have bytes. It calls
// beforeWait, under no lock, each time that it must wait. Unless it is patient,
// it does not wait for a fill that has stalled.
func (f *fill) read(ctx context.Context, i int64, have int, patient bool, beforeWait func()) (record.Chunk, error) {
	for {
		ch, changed, err := f.peek(i, have, patient)
		if changed == nil {
			return ch, err
		}
		beforeWait()
		select {
		case <-changed:
		case <-ctx.Done():
			return record.Chunk{}, context.Cause(ctx)
		}
	}
}

func (f *fill) peek(i int64, have int, patient bool) (record.Chunk, <-chan struct{}, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if i < max(f.from, f.head-windowChunks) || i >= f.until || f.ended && i >= f.head {
		return record.Chunk{}, nil, errElsewhere
	}
	if i > f.lead {
		f.lead = i
		f.room.Raise()
	}
	switch {
	case i < f.head:
		if !f.ended || i < f.head-1 || f.settled {
			return f.window[i%windowChunks], nil, nil
		}
	case i == f.head && len(f.open) > have:
		return record.Chunk{Data: f.open}, nil, nil
	case f.err != nil && f.settled:
		return record.Chunk{}, nil, f.err
	case f.stalled && !patient:
		return record.Chunk{}, nil, errStalled
	}
	return record.Chunk{}, f.nextChange(), nil
}
