package campaign

import (
	"context"
	"crypto/cipher"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/internal/campaign/sched"
	"github.com/coopcache/coopcache/internal/pinned"
	"github.com/coopcache/coopcache/transport"
)

// A plant puts a bug into each proxy, by wrapping what one of its parts is given.
type plant struct {
	http   func(*httpcache.Config)
	array  func(*cluster.Config)
	backup func(*backupicp.TierConfig)
}

func planted[Config any](change func(*Config), cfg Config) Config {
	if change != nil {
		change(&cfg)
	}
	return cfg
}

func TestPlantedBugsAreCaught(t *testing.T) {
	if testing.Short() {
		t.Skip("runs many seeds; skipped under -short")
	}
	for _, bug := range []struct {
		name string
		want failureKind
		plant
	}{
		{"the HTTP cache keeps a purged tag's marker", purgedReturns, plant{http: func(c *httpcache.Config) { c.Cache = keepsMarkers{c.Cache} }}},
		{"the HTTP cache keeps the old head of its list of purges", purgedReturns, plant{http: func(c *httpcache.Config) { c.Cache = keepsOldHead{c.Cache} }}},
		{"a member's clock stands still while it is frozen", purgedReturns, plant{array: func(c *cluster.Config) { c.Clock = &lazyClock{Clock: c.Clock} }}},
		{"the backup tier believes the stations", wrongResponse, plant{backup: func(c *backupicp.TierConfig) {
			c.NewAEAD = func([]byte) (cipher.AEAD, error) { return noSeal{}, nil }
		}}},
		{"a call that is lost never times out", hang, plant{array: func(c *cluster.Config) { c.Transport = noTimeouts{c.Transport} }}},
		{"the store takes nothing after a delete", noRecovery, plant{array: func(c *cluster.Config) { c.Store = &sulkingStore{Store: c.Store} }}},
	} {
		t.Run(bug.name, func(t *testing.T) {
			first, last := seeds(t, 100)
			for seed := first; seed <= last; seed++ {
				r := run(t, seed, bug.plant, nil)
				if i := slices.IndexFunc(r.failures, func(f failure) bool { return f.kind == bug.want }); i >= 0 {
					t.Logf("seed %d: %s", seed, r.failures[i].text)
					if again := run(t, seed, bug.plant, nil); again.digest != r.digest {
						t.Error("the failure did not replay")
					}
					return
				}
			}
			t.Errorf("no seed found %q", bug.want)
		})
	}
}

type keepsMarkers struct{ coopcache.Cache }

func (c keepsMarkers) Delete(ctx context.Context, key string) error {
	if strings.HasPrefix(key, "\x00t") {
		return nil
	}
	return c.Cache.Delete(ctx, key)
}

// keepsOldHead drops the second of a purge's two Deletes.
type keepsOldHead struct{ coopcache.Cache }

func (c keepsOldHead) Delete(ctx context.Context, key string) error {
	if call := callOf(ctx); strings.HasPrefix(key, pinned.Prefix) {
		if call.listDeletes++; call.listDeletes%2 == 0 {
			return nil
		}
	}
	return c.Cache.Delete(ctx, key)
}

// A lazyClock skips any second in which no one looks at it.
type lazyClock struct {
	coopcache.Clock
	read, skipped time.Duration
}

func (c *lazyClock) Now() time.Time {
	if gap := sched.Elapsed() - c.read; gap > time.Second {
		c.skipped += gap
	}
	c.read = sched.Elapsed()
	return c.Clock.Now().Add(-c.skipped)
}

type noSeal struct{}

func (noSeal) NonceSize() int                                { return 8 }
func (noSeal) Overhead() int                                 { return 0 }
func (noSeal) Seal(dst, _, plain, _ []byte) []byte           { return append(dst, plain...) }
func (noSeal) Open(dst, _, sealed, _ []byte) ([]byte, error) { return append(dst, sealed...), nil }

type noTimeouts struct{ transport.Transport }

func (t noTimeouts) Call(ctx context.Context, addr string, req transport.Request) (transport.Message, error) {
	req.Timeout = 1000 * time.Hour
	return t.Transport.Call(ctx, addr, req)
}

type sulkingStore struct {
	coopcache.Store
	sulks bool
}

func (s *sulkingStore) Delete(ctx context.Context, key string) error {
	s.sulks = true
	return s.Store.Delete(ctx, key)
}

func (s *sulkingStore) Put(ctx context.Context, key string, obj coopcache.Object) error {
	if s.sulks {
		return s.Store.Delete(ctx, key)
	}
	return s.Store.Put(ctx, key, obj)
}
