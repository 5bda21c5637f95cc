package store

import (
	"container/list"
	"context"
	"errors"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/intake"
	"github.com/coopcache/coopcache/internal/loop"
)

// A lease is the right to fill one key. It is valid while it is in Memory.leases.
type lease struct {
	stale   uint64    // the version that its first holder set out to replace
	waiters list.List // of chan outcome, each with room for one; first come, first served
	watch   *watch    // nil until a batch waits
}

// An outcome tells a waiter how its wait ended.
type outcome struct {
	verdict verdict
	obj     coopcache.Object
	err     error
}

type verdict int

const (
	voided   verdict = iota // start again
	granted                 // the lease is yours
	answered                // here is the holder's result
	private                 // load for yourself
)

// Fetch returns the key's object from memory or a tier, or else loads it. See [coopcache.Cache].
func (m *Memory) Fetch(ctx context.Context, key string, load coopcache.Loader) (obj coopcache.Object, err error) {
	if e := m.hit(key, 0); e != nil {
		e.copyTo(&obj)
		return obj, nil
	}
	return m.Refresh(ctx, key, 0, load)
}

// Refresh is Fetch for which any version up to stale is a miss.
func (m *Memory) Refresh(ctx context.Context, key string, stale uint64, load coopcache.Loader) (coopcache.Object, error) {
	if err := coopcache.CheckSize(key, nil); err != nil {
		return coopcache.Object{}, err
	}
	for {
		if e := m.hit(key, stale); e != nil {
			return e.object(), nil
		}
		if m.replacingNewerThan(key, stale) {
			// What is too old for the lease's holder may do for this caller, and may be in a tier.
			if obj, err := m.find(ctx, key, stale); err == nil {
				return obj, nil
			}
		}
		l, out := m.acquire(ctx, key, stale)
		switch out.verdict {
		case granted:
			return m.fill(ctx, key, stale, l, load)
		case private:
			obj, err := m.load(ctx, key, load)
			if errors.Is(err, coopcache.ErrPrivate) {
				err = nil
			}
			return obj, err
		case answered:
			// The holder may have found, in a tier, the version that this caller thinks too old.
			if out.err != nil || out.obj.Version > stale || out.obj.Tier == coopcache.TierOrigin {
				return out.obj, out.err
			}
		case voided:
		}
	}
}

func (m *Memory) replacingNewerThan(key string, stale uint64) (yes bool) {
	m.locked(func() { l := m.leases[key]; yes = l != nil && l.stale > stale })
	return yes
}

// acquire takes the key's lease, or waits for the end of the one that is out.
func (m *Memory) acquire(ctx context.Context, key string, stale uint64) (*lease, outcome) {
	if err := ctx.Err(); err != nil {
		return nil, outcome{verdict: answered, err: err}
	}
	var (
		l     *lease
		wake  chan outcome
		place *list.Element
	)
	open := m.locked(func() {
		if l = m.leases[key]; l == nil {
			l = &lease{stale: stale}
			m.leases[key] = l
			return
		}
		m.stats.Waits++
		wake = make(chan outcome, 1)
		place = l.waiters.PushBack(wake)
	})
	if !open {
		return nil, outcome{verdict: answered, err: coopcache.ErrClosed}
	}
	if wake == nil {
		return l, outcome{verdict: granted}
	}
	select {
	case out := <-wake:
		return l, out
	case <-ctx.Done():
	}
	m.locked(func() {
		l.waiters.Remove(place)
		// The lease may have been passed to this caller as it gave up.
		if len(wake) > 0 && (<-wake).verdict == granted {
			m.passLease(key, l)
		}
	})
	return nil, outcome{verdict: answered, err: ctx.Err()}
}

// fill is the work of a lease's holder.
func (m *Memory) fill(ctx context.Context, key string, stale uint64, l *lease, load coopcache.Loader) (coopcache.Object, error) {
	// This does nothing if the lease has ended. It covers cancellation, a panic and runtime.Goexit.
	defer m.locked(func() { m.passLease(key, l) })

	obj, err := m.find(ctx, key, stale)
	if errors.Is(err, coopcache.ErrNotFound) {
		if obj, err = m.load(ctx, key, load); err == nil {
			return m.storeLoaded(ctx, key, stale, l, obj)
		}
	}
	return m.share(ctx, key, l, obj, err)
}

// share ends a lease with a result that is not to be stored, unless it only says that the holder has gone.
func (m *Memory) share(ctx context.Context, key string, l *lease, obj coopcache.Object, err error) (coopcache.Object, error) {
	switch {
	case errors.Is(err, coopcache.ErrPrivate):
		m.locked(func() { m.endLease(key, l, outcome{verdict: private}) })
		return obj, nil
	case err == nil || !loop.Ended(ctx):
		m.locked(func() { m.endLease(key, l, outcome{verdict: answered, obj: obj, err: err}) })
	}
	return obj, err
}

func (m *Memory) load(ctx context.Context, key string, load coopcache.Loader) (coopcache.Object, error) {
	m.locked(func() { m.stats.Loads++ })
	return intake.Load(ctx, key, load)
}

func (m *Memory) storeLoaded(ctx context.Context, key string, stale uint64, l *lease, obj coopcache.Object) (coopcache.Object, error) {
	e := newEntry(key, obj, m.cfg.Size)
	// The origin has answered, so neither a sick tier nor Close fails the caller.
	_ = m.update(ctx, func(c *change) {
		if m.leases[key] != l {
			return
		}
		m.versions.Observe(stale)
		e.version = m.versions.Next(m.cfg.Clock.Now())
		obj = e.object()
		obj.Tier = coopcache.TierOrigin
		m.store(c, e)
		m.endLease(key, l, outcome{verdict: answered, obj: obj})
	})
	return obj, nil
}

// endLease tells every waiter the outcome, if l is still valid.
func (m *Memory) endLease(key string, l *lease, out outcome) {
	if m.leases[key] != l {
		return
	}
	delete(m.leases, key)
	l.watch.end(out)
	for l.waiters.Len() > 0 {
		l.wakeFirst(out)
	}
}

func (m *Memory) voidLease(key string) {
	if l := m.leases[key]; l != nil {
		m.endLease(key, l, outcome{verdict: voided})
	}
}

// passLease hands l to its first waiter, if l is still valid.
func (m *Memory) passLease(key string, l *lease) {
	switch {
	case m.leases[key] != l:
	case l.waiters.Len() == 0:
		m.endLease(key, l, outcome{verdict: voided})
	default:
		l.wakeFirst(outcome{verdict: granted})
	}
}

func (l *lease) wakeFirst(out outcome) {
	l.waiters.Remove(l.waiters.Front()).(chan outcome) <- out
}
