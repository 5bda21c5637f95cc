package httpcache

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/record"
)

var (
	// errRetry ends a lease with nothing stored, and has the waiters look again.
	// ErrPrivate would send them all to the origin at once. It is a miss to the
	// store, which any array carries between its members.
	errRetry = fmt.Errorf("%w: httpcache: the response answered one request only", coopcache.ErrNotFound)

	errImpatient = errors.New("httpcache: waited too long for another request's fetch")
)

type outcomeKind int

const (
	outcomeNone      outcomeKind = iota // an error, or the end of a wait
	outcomePrivate                      // call is for this client alone
	outcomeFill                         // rec is new, and fill brings its body
	outcomeValidated                    // rec is the stored response, brought up to date
	outcomeStale                        // the origin failed, and the stored response may stand in
	outcomeMismatch                     // a 304 named another response than the stored one
)

// An outcome is what a flight hands to the request that started it.
type outcome struct {
	kind outcomeKind
	err  error

	waited bool // another flight ran instead, and gave obj or err
	obj    coopcache.Object

	status  int // the origin's
	stored  bool
	call    *call
	fill    *fill
	key     string
	rec     record.Record // with the leader's own fields
	version uint64
}

// discard frees an outcome that no client will read.
func (o *outcome) discard() {
	if o.call != nil {
		o.call.close()
	}
	if o.fill != nil {
		o.fill.leave()
	}
}

// A flight asks the origin for a slot's response, and stores what it may. It
// has a goroutine of its own, so that its leader can read the body while it
// holds the lease, and can leave without failing those who wait.
type flight struct {
	c *Cache
	q request
	s slot
	scope

	decided atomic.Bool // it has either begun to lead or given up waiting
	watch   tagWatch
	result  chan outcome
	left    chan struct{} // closed when the leader stops listening

	held    *outcome // for the leader, once the store has answered
	keeper  *keeper  // of the new response's body
	key     string   // where the new response goes
	placed  bool     // a response is among what goes to the store
	swapped bool     // it was stored by way of the URL's key, not the slot's
}

// fly runs a flight. With a lease, it may wait for another instead. Without,
// it stores its response only if the slot still holds the record that was seen.
func (c *Cache) fly(q request, s slot, lease bool) outcome {
	ctx := q.r.Context()
	q.r = q.r.Clone(ctx)
	f := &flight{c: c, q: q, s: s, scope: c.newScope(ctx), result: make(chan outcome), left: make(chan struct{})}
	defer close(f.left)
	if ctx.Err() != nil || !c.spawn(func() { f.run(lease) }) {
		f.cancel()
		if ctx.Err() == nil {
			return outcome{err: coopcache.ErrClosed}
		}
	}
	select {
	case o := <-f.result:
		return o
	case <-ctx.Done():
		return outcome{err: context.Cause(ctx)}
	}
}

// deliver hands the leader its outcome. Only the first counts.
func (f *flight) deliver(o outcome) {
	select {
	case f.result <- o:
	case <-f.left:
		o.discard()
	}
}

func (f *flight) run(lease bool) {
	defer f.cancel()
	var version uint64
	defer func() {
		if v := recover(); v != nil {
			f.held = &outcome{err: f.c.recovered(v)}
		}
		stored := f.placed && (version != 0 || f.swapped)
		if stored {
			f.c.counts.stored.Add(1)
		}
		if f.held != nil {
			f.held.stored, f.held.version = stored, version
			f.deliver(*f.held)
		}
		if f.keeper != nil {
			f.keeper.finish(f.key, stored)
		}
	}()
	if lease {
		version = f.leased()
	} else {
		version = f.alone()
	}
}

// leased runs the flight as the loader of its slot, and returns the version stored.
func (f *flight) leased() uint64 {
	c := f.c
	ctx, cancel := context.WithCancelCause(f.ctx)
	defer cancel(nil)
	timer := c.clock.AfterFunc(c.cfg.CollapseTimeout, func() {
		if f.decided.CompareAndSwap(false, true) {
			c.counts.collapseTimeouts.Add(1)
			cancel(errImpatient)
		}
	})
	defer timer.Stop()

	led, declined := false, false
	obj, err := c.store.Refresh(ctx, f.s.key, f.s.version, func(context.Context, string) (coopcache.Object, error) {
		if !f.decided.CompareAndSwap(false, true) {
			return coopcache.Object{}, errRetry
		}
		led = true
		obj, err := f.load()
		declined = err != nil
		return obj, err
	})
	if !declined && !c.succeeded(ctx, err) && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if !led {
		f.held = &outcome{waited: true, obj: obj, err: err}
	}
	if !led || err != nil {
		return 0
	}
	return obj.Version
}

// alone runs the flight beside any others. It returns the slot's version if it stored anything.
func (f *flight) alone() uint64 {
	obj, err := f.load()
	s := &f.s
	if err != nil || s.rec.Kind == record.KindNone ||
		!f.c.swap(f.ctx, s.key, s.rec.ID, s.version, func(record.Record) coopcache.Object { return obj }) {
		return 0
	}
	return s.version
}
