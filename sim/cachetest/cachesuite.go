package cachetest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
)

// TestCache checks the contract of [coopcache.Cache]: all that [TestStore] does,
// on the same terms, and each way in which a lease can end. To check a cluster,
// return a Cache that spreads its calls over the members.
//
// No interface shows when a caller has begun to wait for a lease. So the suite
// pauses for its waiters, and takes a rule for broken only if it also fails
// after a pause of two seconds. Under testing/synctest the pauses are free.
func TestCache(newCache func(clock coopcache.Clock) (coopcache.Cache, error)) error {
	storeErr := TestStore(func(clock coopcache.Clock) (coopcache.Store, error) { return newCache(clock) })
	return errors.Join(storeErr, checkRules([]rule[*leaseScene]{
		{"a miss runs the caller's loader, and its object is stored", checkFill},
		{"waiters share the holder's object", checkShare},
		{"a lease holds up no other key", checkOtherKeys},
		{"waiters share the holder's error, which is not stored", checkSharedError(errors.New("the origin is down"))},
		{"waiters share the holder's ErrNotFound", checkSharedError(coopcache.ErrNotFound)},
		{"after ErrPrivate all waiters load at once, and nothing is stored", checkPrivate},
		{"a cancelled holder's lease passes to one waiter", checkCancelledHolder},
		{"a holder's deadline on a socket fails no waiter", checkOverdueHolder},
		{"a panicking holder's lease passes to one waiter", checkPanickingHolder},
		{"a cancelled waiter leaves alone", checkCancelledWaiter},
		{"Put voids the lease", checkPutVoids},
		{"Delete voids the lease", checkDeleteVoids},
		{"refreshes of one version share one load, while reads get the old object", checkRefresh},
	}, func(check func(*leaseScene) error) error {
		var err error
		for _, pause := range []time.Duration{10 * time.Millisecond, 200 * time.Millisecond, 2 * time.Second} {
			c, makeErr := newCache(&jumpingClock{})
			if makeErr != nil {
				return fmt.Errorf("making the cache: %w", makeErr)
			}
			if err = closeAfter(c, func() error { return check(&leaseScene{Cache: c, pause: pause}) }); !errors.As(err, new(maybeLate)) {
				break
			}
		}
		return err
	}))
}

// maybeLate marks a failure that a waiter's late arrival would also explain.
type maybeLate struct{ error }

const (
	leasedKey = "leased key"
	waiters   = 4
)

// A leaseScene plays one holder and some waiters against a cache.
type leaseScene struct {
	coopcache.Cache
	pause time.Duration
	stale uint64 // if set, callers Refresh rather than Fetch

	waiterLoads atomic.Int64
}

// A fetched is the result of one call.
type fetched struct {
	coopcache.Object
	err error
}

func (f fetched) is(who, value string) error {
	if f.err != nil || string(f.Value) != value {
		return fmt.Errorf("%s got %q, %s; want %q", who, f.Value, errorText(f.err), value)
	}
	return nil
}

func (s *leaseScene) call(ctx context.Context, load coopcache.Loader) (f fetched) {
	if s.stale > 0 {
		f.Object, f.err = s.Refresh(ctx, leasedKey, s.stale, load)
	} else {
		f.Object, f.err = s.Fetch(ctx, leasedKey, load)
	}
	return f
}

// hold returns once a caller is in its loader. Calling finish lets the loader
// end with then, and returns what the caller got; a panic comes as an error.
func (s *leaseScene) hold(ctx context.Context, then func() (coopcache.Object, error)) (finish func() fetched) {
	loading, proceed := make(chan struct{}, 1), make(chan struct{})
	var result fetched
	done := spawn(func() error {
		result = s.call(ctx, func(context.Context, string) (coopcache.Object, error) {
			loading <- struct{}{}
			select {
			case <-proceed:
			case <-ctx.Done():
			}
			if ctx.Err() != nil {
				return coopcache.Object{}, ctx.Err()
			}
			return then()
		})
		return result.err
	})
	select {
	case <-loading:
	case err := <-done:
		return func() fetched { return fetched{err: fmt.Errorf("its loader was never called (%s)", errorText(err))} }
	}
	return func() fetched {
		close(proceed)
		err := <-done
		return fetched{result.Object, err}
	}
}

func returning(value string, err error) func() (coopcache.Object, error) {
	return func() (coopcache.Object, error) { return object(value), err }
}

// queue starts the waiters, and gives them time to arrive. Each checks its own result.
func (s *leaseScene) queue(ctx context.Context, check func(fetched) error) (wait func() error) {
	defer time.Sleep(s.pause)
	return spawnAll(waiters, func(int) error {
		return check(s.call(ctx, func(context.Context, string) (coopcache.Object, error) {
			s.waiterLoads.Add(1)
			return object("waiter's"), nil
		}))
	})
}

func getting(value string) func(fetched) error {
	return func(f fetched) error { return f.is("a waiter", value) }
}

func (s *leaseScene) waitersLoaded(want int64) error {
	if got := s.waiterLoads.Load(); got != want {
		return fmt.Errorf("the waiters ran %d loaders; want %d", got, want)
	}
	return nil
}

type callerKey struct{}

func checkFill(ctx context.Context, s *leaseScene) error {
	load := func(ctx context.Context, key string) (coopcache.Object, error) {
		if s.waiterLoads.Add(1); key != leasedKey || ctx.Value(callerKey{}) == nil {
			return coopcache.Object{}, fmt.Errorf("the loader got the key %q, or not its caller's context", key)
		}
		return object("v"), nil
	}
	ctx = context.WithValue(ctx, callerKey{}, true)
	first, second := s.call(ctx, load), s.call(ctx, load)
	if err := cmp.Or(first.is("the first caller", "v"), second.is("the second", "v"), has(ctx, s, leasedKey, "v"), s.waitersLoaded(1)); err != nil {
		return err
	}
	if first.Tier != coopcache.TierOrigin || second.Tier == coopcache.TierOrigin || first.Version == 0 || second.Version < first.Version {
		return fmt.Errorf("the load has tier %q and version %d, and the hit %q and %d; want origin and then another, and a version that stays",
			first.Tier, first.Version, second.Tier, second.Version)
	}
	return nil
}

func checkShare(ctx context.Context, s *leaseScene) error {
	finish := s.hold(ctx, returning("holder's", nil))
	wait := s.queue(ctx, getting("holder's"))
	return cmp.Or(finish().is("the holder", "holder's"), wait(), s.waitersLoaded(0))
}

func checkOtherKeys(ctx context.Context, s *leaseScene) error {
	finish := s.hold(ctx, returning("holder's", nil))
	obj, err := s.Fetch(ctx, "other", new(Origin).Load)
	return cmp.Or(fetched{obj, err}.is("another key's caller", "other"), finish().is("the holder", "holder's"))
}

func checkSharedError(failure error) func(context.Context, *leaseScene) error {
	// Between processes only a sentinel keeps its identity; any other error keeps its text.
	matches := func(err error) bool {
		return errors.Is(err, failure) || err != nil && !errors.Is(failure, coopcache.ErrNotFound) && strings.Contains(err.Error(), failure.Error())
	}
	return func(ctx context.Context, s *leaseScene) error {
		finish := s.hold(ctx, returning("not to be stored", failure))
		wait := s.queue(ctx, func(f fetched) error {
			if !matches(f.err) {
				return maybeLate{fmt.Errorf("a waiter got %q, %s; want the error %q", f.Value, errorText(f.err), failure.Error())}
			}
			return nil
		})
		holder, waitErr := finish(), wait()
		if !errors.Is(holder.err, failure) {
			return fmt.Errorf("the holder got %s; want its loader's error", errorText(holder.err))
		}
		return cmp.Or(waitErr, lacks(ctx, s, leasedKey), s.call(ctx, new(Origin).Load).is("a later caller", leasedKey))
	}
}

func checkPrivate(ctx context.Context, s *leaseScene) error {
	finish := s.hold(ctx, returning("holder's", coopcache.ErrPrivate))
	var loading atomic.Int64
	together := make(chan struct{})
	wait := spawnAll(waiters, func(i int) error {
		own := fmt.Sprint("waiter ", i, "'s")
		var alone error
		f := s.call(ctx, func(context.Context, string) (coopcache.Object, error) {
			if loading.Add(1) == waiters {
				close(together)
			}
			select {
			case <-together:
			case <-time.After(2 * s.pause):
				alone = maybeLate{errors.New("the waiters' loaders did not all run at once")}
			}
			return object(own), coopcache.ErrPrivate
		})
		return cmp.Or(f.is("a waiter", own), alone)
	})
	time.Sleep(s.pause)
	holder := finish()
	if err := cmp.Or(holder.is("the holder", "holder's"), wait(), lacks(ctx, s, leasedKey)); err != nil || holder.Version == 0 {
		return err
	}
	return fmt.Errorf("a private object has version %d; want 0", holder.Version)
}

func checkCancelledHolder(ctx context.Context, s *leaseScene) error {
	holderCtx, cancel := context.WithCancel(ctx)
	finish := s.hold(holderCtx, returning("holder's", nil))
	wait := s.queue(ctx, getting("waiter's"))
	cancel()
	if holder := finish(); !errors.Is(holder.err, context.Canceled) {
		return fmt.Errorf("the holder got %s; want context.Canceled", errorText(holder.err))
	}
	return cmp.Or(wait(), s.waitersLoaded(1), has(ctx, s, leasedKey, "waiter's"))
}

// An overdueContext can pass its deadline without ending, as any context does
// in the moment before its timer runs.
type overdueContext struct {
	context.Context
	passed atomic.Bool
}

func (c *overdueContext) Deadline() (time.Time, bool) { return time.Unix(0, 0), c.passed.Load() }

func checkOverdueHolder(ctx context.Context, s *leaseScene) error {
	holderCtx := &overdueContext{Context: ctx}
	finish := s.hold(holderCtx, func() (coopcache.Object, error) {
		holderCtx.passed.Store(true)
		return coopcache.Object{}, os.ErrDeadlineExceeded
	})
	wait := s.queue(ctx, getting("waiter's"))
	if holder := finish(); !errors.Is(holder.err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("the holder got %s; want its loader's error", errorText(holder.err))
	}
	return cmp.Or(wait(), s.waitersLoaded(1))
}

func checkPanickingHolder(ctx context.Context, s *leaseScene) error {
	const message = "cachetest: this loader panics on purpose"
	finish := s.hold(ctx, func() (coopcache.Object, error) { panic(message) })
	wait := s.queue(ctx, getting("waiter's"))
	if holder := finish(); !strings.HasPrefix(errorText(holder.err), "panic: "+message+"\n") {
		return fmt.Errorf("the holder got %s; want the panic to go on up its stack", errorText(holder.err))
	}
	return cmp.Or(wait(), s.waitersLoaded(1), has(ctx, s, leasedKey, "waiter's"))
}

func checkCancelledWaiter(ctx context.Context, s *leaseScene) error {
	finish := s.hold(ctx, returning("holder's", nil))
	leaverCtx, cancel := context.WithCancel(ctx)
	leavers := s.queue(leaverCtx, func(f fetched) error {
		if !errors.Is(f.err, context.Canceled) {
			return fmt.Errorf("a cancelled waiter got %q, %s; want context.Canceled", f.Value, errorText(f.err))
		}
		return nil
	})
	stayers := s.queue(ctx, getting("holder's"))
	cancel()
	return cmp.Or(leavers(), finish().is("the holder", "holder's"), stayers(), s.waitersLoaded(0))
}

// In the next two, the waiters must be done while the holder is still loading.

func checkPutVoids(ctx context.Context, s *leaseScene) error {
	finish := s.hold(ctx, returning("holder's", nil))
	wait := s.queue(ctx, getting("put"))
	return cmp.Or(s.Put(ctx, leasedKey, object("put")), wait(), finish().is("the holder", "holder's"), has(ctx, s, leasedKey, "put"))
}

func checkDeleteVoids(ctx context.Context, s *leaseScene) error {
	finish := s.hold(ctx, returning("holder's", nil))
	if err := cmp.Or(s.Delete(ctx, leasedKey), finish().is("the holder", "holder's"), lacks(ctx, s, leasedKey)); err != nil {
		return err
	}
	finish = s.hold(ctx, returning("holder's", nil))
	wait := s.queue(ctx, getting("waiter's"))
	return cmp.Or(s.Delete(ctx, leasedKey), wait(), finish().is("the holder", "holder's"), s.waitersLoaded(1), has(ctx, s, leasedKey, "waiter's"))
}

func checkRefresh(ctx context.Context, s *leaseScene) error {
	putErr := s.Put(ctx, leasedKey, object("old"))
	old, err := holds(ctx, s, leasedKey, "old")
	if err = cmp.Or(putErr, err); err != nil {
		return err
	}
	s.stale = old.Version
	finish := s.hold(ctx, returning("new", nil))
	wait := s.queue(ctx, getting("new"))
	obj, err := s.Fetch(ctx, leasedKey, new(Origin).Load)
	err = cmp.Or(fetched{obj, err}.is("a Fetch during the refresh", "old"), has(ctx, s, leasedKey, "old"))
	holder := finish()
	err = cmp.Or(err, holder.is("the holder", "new"), wait(), s.waitersLoaded(0), has(ctx, s, leasedKey, "new"),
		s.call(ctx, new(Origin).Load).is("a later refresh of the old version", "new"))
	if err == nil && holder.Version <= old.Version {
		return fmt.Errorf("the new version is %d; want one above %d", holder.Version, old.Version)
	}
	return err
}
