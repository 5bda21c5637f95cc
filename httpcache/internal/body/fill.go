package body

import (
	"context"
	"errors"
	"math"
	"sync"

	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/internal/loop"
)

// windowChunks is how many chunks a fill holds, and so how far it runs ahead of
// its fastest reader. A slower reader finds its chunks in the store.
const windowChunks = 8

var (
	errAbandoned = errors.New("httpcache: no client wants the rest of the body")
	errPassed    = errors.New("httpcache: the chunk has left the fill's window")
)

// A fill is the newest part of a body that is arriving. One pump writes it, and
// one keeper and any number of clients read it.
type fill struct {
	cancel func()      // ends the call to the origin
	room   loop.Signal // wakes the pump

	mu      sync.Mutex
	changed chan struct{} // closed at the next change; nil while no one waits
	window  [windowChunks]record.Chunk
	head    int64  // the chunk that is arriving
	open    []byte // its data so far
	ended   bool   // the last chunk is in the window
	err     error  // why it never will be
	paused  bool   // the pump waits for readers, not for the origin

	// Clients see the end, good or bad, only when the store has. So whoever has
	// read a whole response finds it stored, and never finds a broken one.
	settled bool

	readers int
	lead    int64 // the furthest chunk that a client has asked for
	kept    int64 // the keeper's next chunk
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

// join adds a reader who starts at chunk i, unless that is more than reach
// chunks ahead, or the fill has failed.
func (f *fill) join(i, reach int64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err != nil || i-f.head > reach {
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
		f.cancel()
	}
}

// holds reports whether chunk i is in the window or still to come.
func (f *fill) holds(i int64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return i >= f.head-windowChunks
}

// read returns chunk i once it is whole or has more than have bytes. It calls
// beforeWait, under no lock, each time that it must wait.
func (f *fill) read(ctx context.Context, i int64, have int, beforeWait func()) (record.Chunk, error) {
	for {
		ch, changed, err := f.peek(i, have)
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

func (f *fill) peek(i int64, have int) (record.Chunk, <-chan struct{}, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if i > f.lead {
		f.lead = i
		f.room.Raise()
	}
	switch {
	case i < f.head-windowChunks:
		return record.Chunk{}, nil, errPassed
	case i < f.head:
		if ch := f.window[i%windowChunks]; !ch.Last || f.settled {
			return ch, nil, nil
		}
	case i == f.head && len(f.open) > have:
		return record.Chunk{Data: f.open}, nil, nil
	case f.err != nil && f.settled:
		return record.Chunk{}, nil, f.err
	}
	return record.Chunk{}, f.nextChange(), nil
}
