package read

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/internal/intake"
	"github.com/coopcache/coopcache/internal/loop"
)

// ErrLoad is cluster.ErrLoad.
var ErrLoad = errors.New("cluster: load failed on another node")

const maxWaits = 1000 // of one fetch

var errRetry = errors.New("the lease ended with nothing for its waiters")

// Fetch is the rest of cluster.Node's Refresh, and with a stale of 0 of its Fetch.
func (r *Reader) Fetch(ctx context.Context, key string, stale uint64, load coopcache.Loader, m Miss) (obj coopcache.Object, err error) {
	if err := errors.Join(r.Run.Serving.Check(ctx), coopcache.CheckSize(key, nil)); err != nil {
		return obj, err
	}
	r.slowReads.Add(1)
	f := fetch{Reader: r, key: key, stale: stale, load: load, missed: m}
	for {
		if obj, err = f.try(ctx); !errors.Is(err, errRetry) {
			if stale != 0 {
				r.Store.Hot.Remove(key, stale) // a Get may have brought it back meanwhile
			}
			return obj, err
		}
		if err := r.Run.Serving.Check(ctx); err != nil {
			return obj, err
		}
	}
}

// A fetch is one call of Fetch that this node could not answer at once.
type fetch struct {
	*Reader
	key    string
	stale  uint64
	load   coopcache.Loader
	missed Miss // holds for the first try

	waits    int
	deadline time.Duration // for all its waits
}

func (f *fetch) try(ctx context.Context) (coopcache.Object, error) {
	claim := f.Holder.Claim()
	defer f.Holder.Drop(claim)
	switch a := f.acquire(ctx, claim); a.Status {
	case protocol.Hit:
		return f.hit(f.key, &a), nil
	case protocol.Granted:
		return f.fill(ctx, claim.Token, &a)
	case protocol.Busy:
		return f.wait(ctx, a.from, a.Token)
	case protocol.Private:
		return f.loadPrivately(ctx)
	}
	if err := f.Run.Serving.Check(ctx); err != nil {
		return coopcache.Object{}, err
	}
	return f.loadAlone(ctx)
}

func (f *fetch) acquire(ctx context.Context, claim protocol.Claim) answer {
	if m := f.missed; m.inStore {
		f.missed = Miss{}
		a := f.Owner.AcquireMissed(ctx, protocol.Acquire{Key: f.key, Stale: f.stale, Claim: claim}, m.stores)
		if a.Status != protocol.Unavailable {
			return answer{Answer: a, from: f.Dir.Self}
		}
	}
	return f.askOwner(ctx, question{f.key, f.stale, claim})
}

// fill does the work of a lease's holder.
func (f *fetch) fill(ctx context.Context, token uint64, a *answer) (coopcache.Object, error) {
	owner, end := a.from, protocol.Release{Key: f.key, Token: token, Outcome: protocol.Outcome{Status: protocol.Retry}}
	released := false
	release := func() uint64 {
		released = true
		version, _ := f.Holder.Release(ctx, owner, end)
		return version
	}
	defer func() {
		if !released { // the loader panicked, or the caller has gone
			release()
		}
	}()

	if len(a.Recent) > 0 {
		defer f.followWrites(ctx, f.key, a.Recent)()
	}
	if f.search(ctx, f.key, f.stale, a) {
		end.Status, end.Obj, end.Mark = protocol.Hit, a.Obj, a.Mark
		a.Obj.Version = max(a.Obj.Version, release())
		return f.hit(f.key, a), nil
	}
	if err := ctx.Err(); err != nil {
		return coopcache.Object{}, err
	}
	obj, err := f.callLoader(ctx)
	switch {
	case errors.Is(err, coopcache.ErrPrivate):
		end.Status = protocol.Private
		return obj, nil
	case err == nil:
		end.Status, end.Obj = protocol.Loaded, obj
		obj.Version = release()
		return obj, nil
	case !loop.Ended(ctx):
		end.Outcome = f.failed(token, err)
	}
	return coopcache.Object{}, err
}

// followWrites keeps Get from returning anything older than the writes that came to
// the owner before it granted a lease. They cannot void that lease, and may not have
// reached every copy yet, so a loader that read one could store it again.
func (r *Reader) followWrites(ctx context.Context, key string, writes []protocol.Write) (end func()) {
	s := r.Store.Stripe(key)
	s.LoadsAfterWrites.Add(1)
	for _, w := range writes {
		_ = r.Owner.Apply(ctx, w, false, protocol.Claim{}) // it fails once the node is closed, and so does Get
	}
	return func() { s.LoadsAfterWrites.Add(-1) }
}

func (f *fetch) callLoader(ctx context.Context) (obj coopcache.Object, err error) {
	ctx, end := f.StartLoad(ctx, f.key)
	defer func() { end(err) }()
	f.Counts.Loads.Add(1)
	return intake.Load(ctx, f.key, f.load)
}

func (f *fetch) loadPrivately(ctx context.Context) (coopcache.Object, error) {
	obj, err := f.callLoader(ctx)
	if errors.Is(err, coopcache.ErrPrivate) {
		err = nil
	}
	return obj, err
}

// loadAlone loads when no owner answers. Nothing is stored, but the callers on this
// node share a load if no write has come between, nor a multiple of VouchTime: that
// bounds how old the result can be at a node that writes do not reach.
func (f *fetch) loadAlone(ctx context.Context) (coopcache.Object, error) {
	f.Counts.Ownerless.Add(1)
	name := fmt.Sprintf("%x %d %d", sha256.Sum256([]byte(f.key)), f.Store.Stripe(f.key).Writes.Load(), f.Run.Now()/f.Run.VouchTime)
	wait, cancel := context.WithCancel(ctx)
	defer cancel()
	timer, led := f.Run.Clock.AfterFunc(f.patience(), cancel), false
	defer timer.Stop()
	obj, err := f.alone.Fetch(wait, name, func(context.Context, string) (coopcache.Object, error) {
		timer.Stop()
		led = true
		return f.callLoader(ctx)
	})
	if err != nil && !led && wait.Err() != nil && ctx.Err() == nil {
		if f.waits == 0 {
			f.Counts.Waits.Add(1)
		}
		f.Counts.WaitsExpired.Add(1)
		return f.loadPrivately(ctx)
	}
	obj.Version = 0
	return obj, err
}

// patience returns what is left of MaxWait.
func (f *fetch) patience() time.Duration {
	if f.waits == 0 {
		return f.Run.MaxWait
	}
	return f.deadline - f.Run.Now()
}

// A watch is one node's wait for a lease, which all its callers share.
type watch struct {
	done    chan struct{}
	outcome protocol.Outcome
}

// wait does the work of a waiter. The owner vouched for the lease after this caller
// began, so its outcome is no older than any write that had returned by then.
func (f *fetch) wait(ctx context.Context, owner *peers.Peer, token uint64) (coopcache.Object, error) {
	if f.waits++; f.waits == 1 {
		f.deadline = f.Run.Now() + f.Run.MaxWait
		f.Counts.Waits.Add(1)
	}
	if f.waits > maxWaits || f.Run.Now() >= f.deadline {
		f.Counts.WaitsExpired.Add(1)
		return f.loadPrivately(ctx)
	}
	o := f.watch(ctx, owner, token)
	switch o.Status {
	case protocol.Loaded:
		o.Obj.Tier = coopcache.TierOrigin
		return o.Obj, nil
	case protocol.Private:
		return f.loadPrivately(ctx)
	case protocol.Miss, protocol.Failed:
		return coopcache.Object{}, f.failure(token, o)
	}
	return coopcache.Object{}, errRetry
}

func (f *fetch) watch(ctx context.Context, owner *peers.Peer, token uint64) protocol.Outcome {
	f.mu.Lock()
	w, shared := f.watches[token]
	if !shared {
		w = &watch{done: make(chan struct{})}
		f.watches[token] = w
	}
	f.mu.Unlock()
	if shared {
		_ = f.Run.Wait(ctx, w.done, f.patience()) // without an outcome the caller starts again
		select {
		case <-w.done:
			return w.outcome
		default:
			return protocol.Outcome{}
		}
	}
	ctx, cancel := loop.WithTimeout(ctx, f.Run.Clock, f.patience()) // one call may take longer
	defer cancel()
	for f.Run.Now() < f.deadline {
		o, err := peers.Call(ctx, f.Caller, owner, protocol.Wait{Key: f.key, Token: token}, 2*f.Run.Timeout)
		if o.Status != protocol.Busy {
			w.outcome = o
		}
		if err != nil || o.Status != protocol.Busy || f.Run.Serving.Phase() == run.Closed {
			break
		}
	}
	f.mu.Lock()
	delete(f.watches, token)
	f.mu.Unlock()
	close(w.done)
	return w.outcome
}

// failed keeps a loader's error for the waiters on this node, and returns it as the others get it.
func (r *Reader) failed(token uint64, err error) protocol.Outcome {
	outcome := r.Sentinels.outcome(err)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failures.Add(token, err)
	return outcome
}

// failure returns the error of a load, which is the loader's own if that ran here.
func (r *Reader) failure(token uint64, o protocol.Outcome) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err, ranHere := r.failures.Get(token); ranHere {
		return err
	}
	return r.Sentinels.err(o)
}
