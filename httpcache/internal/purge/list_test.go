package purge

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/storage"
	"github.com/coopcache/coopcache/httpcache/internal/work"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/store"
)

// A member is one process's way to a shared store. Each call takes a random time.
type member struct {
	coopcache.Cache
	unlocked bool // its lock keeps no one out, as when members disagree on the owner
	faults   int  // calls in a hundred that miss or fail

	mu  sync.Mutex
	rng *rand.Rand
}

func (m *member) travel() (lost bool) {
	m.mu.Lock()
	d, lost := time.Duration(m.rng.ExpFloat64()*float64(time.Millisecond)), m.rng.IntN(100) < m.faults
	m.mu.Unlock()
	time.Sleep(d)
	return lost
}

func (m *member) Get(ctx context.Context, key string) (coopcache.Object, error) {
	defer m.travel()
	if m.travel() {
		return coopcache.Object{}, coopcache.ErrNotFound
	}
	return m.Cache.Get(ctx, key)
}

func (m *member) Delete(ctx context.Context, key string) error {
	if m.travel() {
		return errors.New("cut off")
	}
	return m.Cache.Delete(ctx, key)
}

func (m *member) Fetch(ctx context.Context, key string, load coopcache.Loader) (coopcache.Object, error) {
	if m.travel(); m.unlocked && key == lockKey {
		return load(ctx, key)
	}
	return m.Cache.Fetch(ctx, key, load)
}

func newLists(t *testing.T, seed uint64, unlocked bool, faults int) (lists []*List) {
	memory, err := store.NewMemory(store.Config{})
	if err != nil {
		t.Fatal(err)
	}
	pool := work.NewPool(loop.ClockOrSystem(nil), slog.New(slog.DiscardHandler))
	t.Cleanup(func() { pool.Close(); memory.Close() })
	for i := range uint64(3) {
		m := &member{Cache: memory, unlocked: unlocked, faults: faults, rng: rand.New(rand.NewPCG(seed, i))}
		lists = append(lists, NewList(storage.New(m, pool, time.Second, i+1), pool.Clock))
	}
	return lists
}

// serves reports whether a response with that key and stamp would be a hit.
func serves(ctx context.Context, l *List, key string, stamp record.Stamp) bool {
	v := l.Current(ctx)
	if v == nil || !v.Knows(stamp) {
		return false
	}
	m := v.Match()
	m.Key(key)
	removed, _ := m.Since(stamp)
	return !removed
}

func TestListsThatBeginAtOnceAreOne(t *testing.T) {
	for seed := range uint64(40) {
		synctest.Test(t, func(t *testing.T) {
			lists := newLists(t, seed, seed%2 == 0, 0)
			stamps := make([]record.Stamp, len(lists)+1) // the last is of the first release
			var members sync.WaitGroup
			for i, l := range lists {
				members.Go(func() { stamps[i] = l.Current(t.Context()).Stamp() })
			}
			members.Wait()
			for _, stamp := range stamps {
				for i, l := range lists {
					if !serves(t.Context(), l, "key", stamp) {
						t.Errorf("seed %d: list %d does not know %v", seed, i, stamp)
					}
				}
			}
		})
	}
}

// Faults may make purges fail or cover too much, and without them neither happens.
func TestNoPurgeThatReturnedIsUndone(t *testing.T) {
	for seed := range uint64(200) {
		synctest.Test(t, func(t *testing.T) {
			ctx, sound := t.Context(), seed%4 == 0
			lists := newLists(t, seed, seed%2 == 1, int(seed%4/2*5))
			first := lists[0].Current(ctx).Stamp()
			var members sync.WaitGroup
			for i, l := range lists {
				members.Go(func() {
					purged := map[string]record.Stamp{}
					for n := range 8 {
						key, stamp := fmt.Sprintf("%d/%d/%s", i, n, strings.Repeat("x", pageBytes/4)), l.Current(ctx).Stamp()
						if err := l.Append(ctx, record.Rule{Scope: record.ScopeKey, Text: []byte(key)}); err == nil {
							purged[key] = stamp
						} else if sound {
							t.Errorf("seed %d: %v", seed, err)
						}
						for key, stamp := range purged {
							if serves(ctx, lists[(i+n)%len(lists)], key, stamp) {
								t.Errorf("seed %d: the purge of %.4s is undone", seed, key)
							}
						}
					}
				})
			}
			if members.Wait(); sound && !serves(ctx, lists[1], "other", first) {
				t.Errorf("seed %d: a response that no purge covers is gone", seed)
			}
		})
	}
}
