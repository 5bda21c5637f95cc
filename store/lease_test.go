package store

import (
	"context"
	"errors"
	"os"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
)

func loads(value string) coopcache.Loader {
	return func(context.Context, string) (coopcache.Object, error) {
		return coopcache.Object{Value: []byte(value)}, nil
	}
}

// A call is a Refresh of the key "k" on its own goroutine, whose loader waits to be told what to do.
type call struct {
	cancel  context.CancelFunc
	proceed chan coopcache.Loader
	loading chan struct{} // closed once the loader runs
	done    chan struct{}

	obj      coopcache.Object
	err      error
	panicked bool
}

func start(m *Memory, stale uint64) *call {
	ctx, cancel := context.WithCancel(bg)
	c := &call{cancel: cancel, proceed: make(chan coopcache.Loader), loading: make(chan struct{}), done: make(chan struct{})}
	go func() {
		defer close(c.done)
		defer func() { c.panicked = recover() != nil }()
		c.obj, c.err = m.Refresh(ctx, "k", stale, func(ctx context.Context, key string) (coopcache.Object, error) {
			close(c.loading)
			select {
			case load := <-c.proceed:
				return load(ctx, key)
			case <-ctx.Done():
				return coopcache.Object{}, ctx.Err()
			}
		})
	}()
	synctest.Wait()
	return c
}

func (c *call) finish(load coopcache.Loader) {
	c.proceed <- load
	synctest.Wait()
}

func (c *call) want(t *testing.T, value string, err error) {
	t.Helper()
	<-c.done
	if string(c.obj.Value) != value || !errors.Is(c.err, err) {
		t.Fatalf("call returned %q, %v; want %q, %v", c.obj.Value, c.err, value, err)
	}
}

// leaseTest runs f with a holder and two waiters.
func leaseTest(t *testing.T, f func(t *testing.T, m *Memory, holder, first, second *call)) {
	synctest.Test(t, func(t *testing.T) {
		m := newMemory(t, Config{})
		f(t, m, start(m, 0), start(m, 0), start(m, 0))
		if err := m.checkInvariants(); err != nil {
			t.Fatal(err)
		}
	})
}

func TestWaitersShareOneLoad(t *testing.T) {
	leaseTest(t, func(t *testing.T, m *Memory, holder, first, second *call) {
		holder.finish(loads("v"))
		stored := want(t, m, "k", "v")
		for _, c := range []*call{holder, first, second} {
			c.want(t, "v", nil)
			if c.obj.Tier != coopcache.TierOrigin || c.obj.Version != stored.Version {
				t.Errorf("got tier %q, version %d; want origin, %d", c.obj.Tier, c.obj.Version, stored.Version)
			}
		}
		if s := m.Stats(); s.Loads != 1 || s.Waits != 2 {
			t.Errorf("stats: %+v", s)
		}
	})
}

func TestWaitersShareTheLoadersError(t *testing.T) {
	leaseTest(t, func(t *testing.T, m *Memory, holder, first, second *call) {
		holder.finish(func(context.Context, string) (coopcache.Object, error) {
			return coopcache.Object{}, coopcache.ErrNotFound
		})
		for _, c := range []*call{holder, first, second} {
			c.want(t, "", coopcache.ErrNotFound)
		}
		want(t, m, "k", "")
	})
}

func TestLeasePassesOnWhenItsHolderGoes(t *testing.T) {
	for name, leave := range map[string]func(*testing.T, *call){
		"cancel": func(t *testing.T, c *call) {
			c.cancel()
			c.want(t, "", context.Canceled)
		},
		"panic": func(t *testing.T, c *call) {
			c.finish(func(context.Context, string) (coopcache.Object, error) { panic("loader") })
			if !c.panicked {
				t.Error("the panic did not reach the holder")
			}
		},
		"goexit": func(_ *testing.T, c *call) {
			c.finish(func(context.Context, string) (_ coopcache.Object, _ error) { runtime.Goexit(); return })
		},
	} {
		t.Run(name, func(t *testing.T) {
			leaseTest(t, func(t *testing.T, m *Memory, holder, first, second *call) {
				leave(t, holder)
				first.finish(loads("v"))
				first.want(t, "v", nil)
				second.want(t, "v", nil)
				want(t, m, "k", "v")
			})
		})
	}
}

func TestCancelledWaiterLeavesTheOthersAlone(t *testing.T) {
	leaseTest(t, func(t *testing.T, _ *Memory, holder, first, second *call) {
		first.cancel()
		first.want(t, "", context.Canceled)
		holder.finish(loads("v"))
		second.want(t, "v", nil)
	})
}

func TestLeaseSurvivesHolderAndHeirCancellingTogether(t *testing.T) {
	for range 200 {
		leaseTest(t, func(t *testing.T, _ *Memory, holder, first, second *call) {
			holder.cancel()
			first.cancel()
			second.finish(loads("v"))
			second.want(t, "v", nil)
		})
	}
}

func TestPrivateLoadReleasesAllWaitersAtOnce(t *testing.T) {
	leaseTest(t, func(t *testing.T, m *Memory, holder, first, second *call) {
		holder.finish(func(context.Context, string) (coopcache.Object, error) {
			return coopcache.Object{Value: []byte("mine")}, coopcache.ErrPrivate
		})
		<-first.loading
		<-second.loading
		first.finish(loads("first's"))
		second.finish(loads("second's"))
		holder.want(t, "mine", nil)
		first.want(t, "first's", nil)
		second.want(t, "second's", nil)
		want(t, m, "k", "")
	})
}

func TestDeleteVoidsLease(t *testing.T) {
	leaseTest(t, func(t *testing.T, m *Memory, holder, first, second *call) {
		second.cancel()
		if err := m.Delete(bg, "k"); err != nil {
			t.Fatal(err)
		}
		<-first.loading
		holder.finish(loads("old"))
		holder.want(t, "old", nil)
		if holder.obj.Version != 0 {
			t.Errorf("an object that was not stored has version %d", holder.obj.Version)
		}
		want(t, m, "k", "")
		first.finish(loads("new"))
		want(t, m, "k", "new")
	})
}

func TestPutVoidsLease(t *testing.T) {
	leaseTest(t, func(t *testing.T, m *Memory, holder, first, _ *call) {
		put(t, m, "k", "new")
		first.want(t, "new", nil)
		holder.finish(loads("old"))
		want(t, m, "k", "new")
	})
}

func TestCloseFailsWaitersButNotTheHolder(t *testing.T) {
	leaseTest(t, func(t *testing.T, m *Memory, holder, first, _ *call) {
		if err := m.Close(); err != nil {
			t.Fatal(err)
		}
		first.want(t, "", coopcache.ErrClosed)
		holder.finish(loads("v"))
		holder.want(t, "v", nil)
	})
}

func TestRefreshersOfOneVersionShareOneLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMemory(t, Config{})
		put(t, m, "k", "old")
		stale := want(t, m, "k", "old").Version
		holder, waiter := start(m, stale), start(m, stale)
		start(m, 0).want(t, "old", nil)
		holder.finish(loads("new"))
		waiter.want(t, "new", nil)
		start(m, stale).want(t, "new", nil)
		if n := m.Stats().Loads; n != 1 {
			t.Fatalf("%d loads, want 1", n)
		}
	})
}

// An overdue context has reached its deadline, but its timer has not run yet.
type overdue struct{ context.Context }

func (overdue) Deadline() (time.Time, bool) { return time.Now(), true }

func TestHoldersDeadlineOnASocketDoesNotFailTheWaiters(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newMemory(t, Config{})
		var waiter *call
		_, err := m.Fetch(overdue{bg}, "k", func(context.Context, string) (coopcache.Object, error) {
			waiter = start(m, 0)
			return coopcache.Object{}, os.ErrDeadlineExceeded
		})
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("the holder got %v", err)
		}
		select {
		case waiter.proceed <- loads("v"):
		case <-waiter.done:
		}
		waiter.want(t, "v", nil)
	})
}
