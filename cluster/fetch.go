package cluster

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/intake"
	"github.com/coopcache/coopcache/internal/loop"
)

// This file is the caller's side of a load.

// Fetch returns the key's object, and on a miss has it loaded once for the whole
// array; see [coopcache.Cache]. No fault of a peer makes it fail. A waiter on
// another node than the loader gets [coopcache.ErrNotFound] as it is, and any other
// error as its text, wrapped in [ErrLoad].
func (n *Node) Fetch(ctx context.Context, key string, load coopcache.Loader) (coopcache.Object, error) {
	return n.fetch(ctx, "fetch", key, 0, load)
}

// Refresh is Fetch for which any version up to stale is a miss. It is not a write:
// other nodes may serve the old object from a hot copy for up to Config.MaxHotAge.
func (n *Node) Refresh(ctx context.Context, key string, stale uint64, load coopcache.Loader) (coopcache.Object, error) {
	return n.fetch(ctx, "refresh", key, stale, load)
}

func (n *Node) fetch(ctx context.Context, op, key string, stale uint64, load coopcache.Loader) (obj coopcache.Object, err error) {
	ctx, end := n.span(ctx, SpanRequest, op, key)
	defer func() { end(err) }()
	if err := errors.Join(n.check(ctx), coopcache.CheckSize(key, nil)); err != nil {
		return obj, err
	}
	n.stats.reads.Add(1)
	if obj, ok := n.readHot(ctx, key, stale); ok {
		return obj, nil
	}
	f := fetch{n: n, key: key, stale: stale, load: load}
	for {
		if obj, err = f.try(ctx); !errors.Is(err, errRetry) {
			if stale != 0 {
				n.dropHot(key, stale) // a Get may have brought it back meanwhile
			}
			return obj, err
		}
		if err := n.check(ctx); err != nil {
			return obj, err
		}
	}
}

var errRetry = errors.New("the lease ended with nothing for its waiters")

// A fetch is one call of Fetch or Refresh that the hot copies did not answer.
type fetch struct {
	n     *Node
	key   string
	stale uint64
	load  coopcache.Loader

	waits    int
	deadline time.Duration // for all its waits
}

func (f *fetch) try(ctx context.Context) (coopcache.Object, error) {
	n := f.n
	token := n.tokens.take()
	defer n.tokens.drop(token)
	var a answer
	n.askOwner(ctx, &message{kind: opAcquire, key: f.key, stale: f.stale, token: token, addr: n.self.addr}, &a)
	switch a.kind {
	case statusHit:
		return n.hit(f.key, &a), nil
	case statusGranted:
		return f.fill(ctx, token, &a)
	case statusBusy:
		return f.wait(ctx, a.from, a.token)
	case statusPrivate:
		return f.loadPrivately(ctx)
	}
	if err := n.check(ctx); err != nil {
		return coopcache.Object{}, err
	}
	return f.loadAlone(ctx)
}

// fill does the work of a lease's holder.
func (f *fetch) fill(ctx context.Context, token uint64, a *answer) (coopcache.Object, error) {
	n, owner := f.n, a.from
	end := &message{key: f.key, token: token, outcome: statusRetry}
	released := false
	release := func() uint64 {
		released = true
		version, _ := n.release(ctx, owner, end)
		return version
	}
	defer func() {
		if !released { // the loader panicked, or the caller has gone
			release()
		}
	}()

	if len(a.writes) > 0 {
		defer n.followWrites(ctx, f.key, a.writes)()
	}
	if n.search(ctx, f.key, f.stale, a) {
		end.outcome, end.obj, end.ids = statusHit, a.obj, a.ids
		a.obj.Version = max(a.obj.Version, release())
		return n.hit(f.key, a), nil
	}
	if err := ctx.Err(); err != nil {
		return coopcache.Object{}, err
	}
	obj, err := f.callLoader(ctx)
	switch {
	case errors.Is(err, coopcache.ErrPrivate):
		end.outcome = statusPrivate
		return obj, nil
	case err == nil:
		end.outcome, end.obj = statusLoaded, obj
		obj.Version = release()
		return obj, nil
	case !loop.Ended(ctx):
		end.outcome, end.text = statusFailed, err.Error()
		if errors.Is(err, coopcache.ErrNotFound) {
			end.outcome = statusMiss
		}
		n.mu.Lock()
		n.failures.add(token, err)
		n.mu.Unlock()
	}
	return coopcache.Object{}, err
}

// followWrites keeps Get from returning anything older than the writes that came to
// the owner before it granted a lease. They cannot void that lease, and may not have
// reached every copy yet, so a loader that read one could store it again.
func (n *Node) followWrites(ctx context.Context, key string, writes []write) (end func()) {
	s := n.stripe(key)
	s.loadsAfterWrites.Add(1)
	for _, w := range writes {
		_ = n.apply(ctx, w, false, nil) // it fails once the node is closed, and so does Get
	}
	return func() { s.loadsAfterWrites.Add(-1) }
}

// release ends a lease, and returns the version under which its object was stored.
// It succeeds even if the lease had been voided.
func (n *Node) release(ctx context.Context, owner *peer, end *message) (version uint64, ok bool) {
	end.kind = opRelease
	var reply message
	if owner.sick.Load() || n.call(context.WithoutCancel(ctx), owner, end, &reply, n.cfg.Timeout) != nil {
		return 0, false
	}
	return reply.obj.Version, true
}

func (f *fetch) callLoader(ctx context.Context) (obj coopcache.Object, err error) {
	ctx, end := f.n.span(ctx, SpanLoad, "load", f.key)
	defer func() { end(err) }()
	f.n.stats.loads.Add(1)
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
	n := f.n
	n.stats.ownerless.Add(1)
	name := fmt.Sprintf("%x %d %d", sha256.Sum256([]byte(f.key)), n.stripe(f.key).writes.Load(), n.now()/n.cfg.VouchTime)
	wait, cancel := context.WithCancel(ctx)
	defer cancel()
	timer, led := n.cfg.Clock.AfterFunc(f.patience(), cancel), false
	defer timer.Stop()
	obj, err := n.alone.Fetch(wait, name, func(context.Context, string) (coopcache.Object, error) {
		timer.Stop()
		led = true
		return f.callLoader(ctx)
	})
	if err != nil && !led && wait.Err() != nil && ctx.Err() == nil {
		if f.waits == 0 {
			n.stats.waits.Add(1)
		}
		n.stats.waitsExpired.Add(1)
		return f.loadPrivately(ctx)
	}
	obj.Version = 0
	return obj, err
}

// patience returns what is left of MaxWait.
func (f *fetch) patience() time.Duration {
	if f.waits == 0 {
		return f.n.cfg.MaxWait
	}
	return f.deadline - f.n.now()
}

// A watch is one node's wait for a lease, which all its callers share.
type watch struct {
	done    chan struct{}
	outcome outcome
}

// wait does the work of a waiter. The owner vouched for the lease after this caller
// began, so its outcome is no older than any write that had returned by then.
func (f *fetch) wait(ctx context.Context, owner *peer, token uint64) (coopcache.Object, error) {
	const maxWaits = 1000
	n := f.n
	if f.waits++; f.waits == 1 {
		f.deadline = n.now() + n.cfg.MaxWait
		n.stats.waits.Add(1)
	}
	if f.waits > maxWaits || n.now() >= f.deadline {
		n.stats.waitsExpired.Add(1)
		return f.loadPrivately(ctx)
	}
	o := f.watch(ctx, owner, token)
	switch o.status {
	case statusLoaded:
		o.obj.Tier = coopcache.TierOrigin
		return o.obj, nil
	case statusPrivate:
		return f.loadPrivately(ctx)
	case statusMiss, statusFailed:
		return coopcache.Object{}, n.failure(token, o)
	}
	return coopcache.Object{}, errRetry
}

func (f *fetch) watch(ctx context.Context, owner *peer, token uint64) outcome {
	n := f.n
	n.mu.Lock()
	w, shared := n.watches[token]
	if !shared {
		w = &watch{done: make(chan struct{})}
		n.watches[token] = w
	}
	n.mu.Unlock()
	if shared {
		_ = n.wait(ctx, w.done, f.patience()) // without an outcome the caller starts again
		select {
		case <-w.done:
			return w.outcome
		default:
			return outcome{}
		}
	}
	ctx, cancel := loop.WithTimeout(ctx, n.cfg.Clock, f.patience()) // one call may take longer
	defer cancel()
	for n.now() < f.deadline {
		var reply message
		if n.call(ctx, owner, &message{kind: opWait, key: f.key, token: token}, &reply, 2*n.cfg.Timeout) != nil {
			break
		}
		if reply.kind != statusBusy {
			w.outcome = outcome{reply.kind, reply.obj, reply.text}
			break
		}
		if n.phase() == closed {
			break
		}
	}
	n.mu.Lock()
	delete(n.watches, token)
	n.mu.Unlock()
	close(w.done)
	return w.outcome
}

// failure returns the error of a load, which is the loader's own if that ran here.
func (n *Node) failure(token uint64, o outcome) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch err := n.failures.values[token]; {
	case err != nil:
		return err
	case o.status == statusMiss:
		return coopcache.ErrNotFound
	}
	return fmt.Errorf("%w: %s", ErrLoad, o.text)
}

// tokens are the leases that this node holds or has asked for.
type tokens struct {
	ids  *idSource
	mu   sync.Mutex
	held map[uint64]struct{}
}

func (t *tokens) take() uint64 {
	token := t.ids.next()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.held[token] = struct{}{}
	return token
}

func (t *tokens) drop(token uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.held, token)
}

func (t *tokens) has(token uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, ok := t.held[token]
	return ok
}
