package cachetest_test

import (
	"context"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/cachetest"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func wantBroken(t *testing.T, err error, says string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), says) {
		t.Errorf("got %v; want a broken rule that says %q", err, says)
	}
}

func TestOurPoliciesConform(t *testing.T) {
	for name, factory := range map[string]policy.Factory{
		"lru": policy.LRU, "fifo": policy.FIFO, "clock": policy.CLOCK, "lfu": policy.LFU,
		"sieve": policy.SIEVE, "s3fifo": policy.S3FIFO, "gdsf": policy.GDSF, "arc": policy.ARC, "wtinylfu": policy.WTinyLFU, "belady": sim.Belady,
	} {
		if err := cachetest.TestPolicy(factory); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// listPolicy is FIFO with one flaw.
type listPolicy struct {
	flaw          string
	entries, seen []*policy.Entry
}

func (p *listPolicy) Admit(*policy.Entry) bool { return p.flaw != "admits nothing" }

func (p *listPolicy) Add(e *policy.Entry) {
	p.entries = append(p.entries, e)
	if p.flaw == "leaks" {
		p.seen = append(p.seen, e)
	}
}

func (p *listPolicy) Hit(e *policy.Entry) {
	switch p.flaw {
	case "loses hit entries":
		p.Remove(e)
	case "counts hits in Size":
		e.Size++
	}
}

func (p *listPolicy) Remove(e *policy.Entry) {
	if p.flaw != "ignores Remove" {
		p.entries = slices.DeleteFunc(p.entries, func(x *policy.Entry) bool { return x == e })
	}
}

func (p *listPolicy) Evict() *policy.Entry {
	i := 0
	if p.flaw == "is unseeded" {
		i = rand.IntN(len(p.entries))
	}
	e := p.entries[i]
	p.entries = slices.Delete(p.entries, i, i+1)
	return e
}

// lateLRU puts an entry back when a hit comes after it has left.
type lateLRU struct {
	mu   sync.Mutex
	list listPolicy
}

func (p *lateLRU) locked(f func())               { p.mu.Lock(); defer p.mu.Unlock(); f() }
func (p *lateLRU) Add(e *policy.Entry)           { p.locked(func() { p.list.Add(e) }) }
func (p *lateLRU) Hit(e *policy.Entry)           { p.locked(func() { p.list.Remove(e); p.list.Add(e) }) }
func (p *lateLRU) ConcurrentHit(e *policy.Entry) { p.Hit(e) }
func (p *lateLRU) Remove(e *policy.Entry)        { p.locked(func() { p.list.Remove(e) }) }
func (p *lateLRU) Evict() (e *policy.Entry)      { p.locked(func() { e = p.list.Evict() }); return e }

func TestPolicySuiteFailsBrokenPolicies(t *testing.T) {
	with := func(flaw string) policy.Factory { return func(int64) policy.Policy { return &listPolicy{flaw: flaw} } }
	if err := cachetest.TestPolicy(with("none")); err != nil {
		t.Fatalf("with no flaw: %v", err)
	}
	for flaw, says := range map[string]string{
		"ignores Remove": "had been passed to Remove", "leaks": "still points to", "loses hit entries": "panic: runtime error",
		"counts hits in Size": "changed the size", "is unseeded": "two runs differ", "admits nothing": "admitted nothing",
	} {
		wantBroken(t, cachetest.TestPolicy(with(flaw)), says)
	}
	shared := &listPolicy{}
	wantBroken(t, cachetest.TestPolicy(func(int64) policy.Policy { return shared }), "share nothing")
	wantBroken(t, cachetest.TestPolicy(func(int64) policy.Policy { return &lateLRU{} }), "ConcurrentHit")
}

func TestMemoryConforms(t *testing.T) {
	err := cachetest.TestCache(func(clock coopcache.Clock) (coopcache.Cache, error) {
		return store.NewMemory(store.Config{MaxBytes: 1 << 20, Clock: clock})
	})
	if err != nil {
		t.Error(err)
	}
}

func TestMemoryOverATierConforms(t *testing.T) {
	for _, through := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			err := cachetest.TestCache(func(clock coopcache.Clock) (coopcache.Cache, error) {
				lower, err := store.NewMemory(store.Config{MaxBytes: 1 << 20, Clock: clock})
				if err != nil {
					return nil, err
				}
				return store.NewMemory(store.Config{MaxBytes: 1, Clock: clock, Tiers: []store.TierConfig{{Store: lower, WriteThrough: through}}})
			})
			if err != nil {
				t.Errorf("write-through %v: %v", through, err)
			}
		})
	}
}

// flawedCache is a memory store with one flaw.
type flawedCache struct {
	*store.Memory
	flaw string
}

func flawed(flaw string, clock coopcache.Clock) (flawedCache, error) {
	if flaw == "ignores the clock" {
		clock = nil
	}
	m, err := store.NewMemory(store.Config{Clock: clock})
	return flawedCache{m, flaw}, err
}

func (c flawedCache) key(key string) string {
	if c.flaw == "trims keys" {
		return strings.TrimSpace(key)
	}
	return key
}

func (c flawedCache) Get(ctx context.Context, key string) (coopcache.Object, error) {
	obj, err := c.Memory.Get(ctx, c.key(key))
	switch {
	case c.flaw == "has one version":
		obj.Version = 1
	case c.flaw == "has its own miss" && err != nil:
		err = errors.New("no such key")
	}
	return obj, err
}

func (c flawedCache) Put(ctx context.Context, key string, obj coopcache.Object) error {
	if c.flaw == "keeps nothing" || c.flaw == "skips large values" && len(obj.Value) > 10_000 {
		return coopcache.CheckSize(key, obj.Value)
	}
	return c.Memory.Put(ctx, c.key(key), obj)
}

func (c flawedCache) Delete(ctx context.Context, key string) error {
	if _, err := c.Memory.Get(ctx, key); c.flaw == "ignores Delete" || c.flaw == "deletes only what it holds" && err != nil {
		return nil
	}
	return c.Memory.Delete(ctx, key)
}

func (c flawedCache) Fetch(ctx context.Context, key string, load coopcache.Loader) (coopcache.Object, error) {
	if c.flaw == "has no lease" {
		obj, err := c.Get(ctx, key)
		if err != nil {
			if obj, err = load(ctx, key); err == nil {
				err = c.Put(ctx, key, obj)
			}
		}
		return obj, err
	}
	if c.flaw == "shares cancellation" {
		return c.Memory.Fetch(context.WithoutCancel(ctx), key, func(context.Context, string) (coopcache.Object, error) { return load(ctx, key) })
	}
	return c.Memory.Fetch(ctx, key, func(ctx context.Context, key string) (obj coopcache.Object, err error) {
		defer func() {
			if c.flaw == "swallows panics" && recover() != nil {
				err = errors.New("the loader panicked")
			}
		}()
		switch obj, err = load(ctx, key); {
		case c.flaw == "shares private objects" && errors.Is(err, coopcache.ErrPrivate):
			err = nil
		case c.flaw == "hides ErrNotFound" && errors.Is(err, coopcache.ErrNotFound):
			err = errors.New(err.Error())
		}
		return obj, err
	})
}

func (c flawedCache) Refresh(ctx context.Context, key string, stale uint64, load coopcache.Loader) (coopcache.Object, error) {
	if c.flaw == "never refreshes" {
		stale = 0
	}
	return c.Memory.Refresh(ctx, key, stale, load)
}

func TestStoreSuiteFailsBrokenStores(t *testing.T) {
	for flaw, says := range map[string]string{
		"has its own miss": "want ErrNotFound", "trims keys": "a key is any bytes", "ignores Delete": "Delete removes",
		"has one version": "versions rise", "ignores the clock": "expired object", "skips large values": "the last write or a miss",
		"keeps nothing": "Put replaces",
	} {
		t.Run(flaw, func(t *testing.T) {
			wantBroken(t, cachetest.TestStore(func(clock coopcache.Clock) (coopcache.Store, error) { return flawed(flaw, clock) }), says)
		})
	}
}

func TestCacheSuiteFailsBrokenCaches(t *testing.T) {
	for flaw, says := range map[string]string{
		"has no lease": "share the holder's object", "shares cancellation": "a cancelled holder's lease", "swallows panics": "go on up its stack",
		"shares private objects": "after ErrPrivate", "hides ErrNotFound": "holder's ErrNotFound", "never refreshes": "refreshes of one version",
		"deletes only what it holds": "Delete voids",
	} {
		t.Run(flaw, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				wantBroken(t, cachetest.TestCache(func(clock coopcache.Clock) (coopcache.Cache, error) { return flawed(flaw, clock) }), says)
			})
		})
	}
}

func TestSuiteReportsAHangAndAFailedConstructor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		wantBroken(t, cachetest.TestStore(func(coopcache.Clock) (coopcache.Store, error) { return nil, errors.New("no disk") }), "no disk")
		wantBroken(t, cachetest.TestPolicy(func(int64) policy.Policy {
			time.Sleep(time.Minute)
			return nil
		}), "hung for 30s")
		time.Sleep(time.Hour) // lets the abandoned checks end
	})
}

// modulo places by a checksum, probing on from a member that is down. It keeps the contract, and promises little.
type modulo struct {
	members []coopcache.Member
	flaw    string
}

func (p modulo) Owner(key string) string { return strings.Join(p.AppendOwners(nil, key, 1), "") }

func (p modulo) AppendOwners(dst []string, key string, n int) []string {
	start := int(crc32.ChecksumIEEE([]byte(key)) >> 1)
	if p.flaw == "has a favourite" {
		start = 0
	}
	for i := 0; i < len(p.members) && n > 0; i++ {
		if m := p.members[(start+i)%len(p.members)]; !m.Down || p.flaw == "ignores Down" {
			dst, n = append(dst, m.ID), n-1
		}
	}
	return dst
}

func TestPlacerSuiteFailsBrokenPlacersAndPromises(t *testing.T) {
	with := func(flaw string) func([]coopcache.Member) (coopcache.Placer, error) {
		return func(members []coopcache.Member) (coopcache.Placer, error) {
			if flaw != "keeps the slice" {
				members = slices.Clone(members)
			}
			if flaw == "drops down members" {
				members = slices.DeleteFunc(members, func(m coopcache.Member) bool { return m.Down })
			}
			return modulo{members, flaw}, nil
		}
	}
	if err := cachetest.TestPlacer(with("none"), cachetest.Promises{AllOwners: true}); err != nil {
		t.Fatalf("with no flaw: %v", err)
	}
	for flaw, says := range map[string]string{
		"ignores Down": "members that are up", "has a favourite": "fair shares",
		"keeps the slice": "the same owners", "drops down members": "its own keys and no others",
	} {
		wantBroken(t, cachetest.TestPlacer(with(flaw), cachetest.Promises{}), says)
	}
	err := cachetest.TestPlacer(with("none"), cachetest.Promises{Weights: true, AnyOrder: true, FewMoves: true})
	for _, says := range []string{"shares follow weights", "order of members", "only to a new member"} {
		wantBroken(t, err, says)
	}
}
