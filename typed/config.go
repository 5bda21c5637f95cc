package typed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

const maxNameSize = 256

// Config sets up a [Cache]. Cache, Name, and one of Load and LoadMany are required.
type Config[V any] struct {
	// Cache holds the values. Several typed caches may share it, and its memory.
	Cache coopcache.Cache

	// Name keeps this cache's keys apart from those of others, and is the same on
	// every node. It has at most 256 bytes.
	Name string

	// Load gets a value from the origin, or returns [coopcache.ErrNotFound] if there
	// is none. A value that comes with [coopcache.ErrPrivate] goes to its caller alone.
	// Without Load, Get calls LoadMany with one key.
	Load func(ctx context.Context, key string) (V, error)

	// LoadMany gets the values of distinct keys. A key that it leaves out is absent,
	// and an error fails all of them. It must not read from this cache.
	// Without LoadMany, GetMany calls Load for up to 16 keys at a time.
	LoadMany func(ctx context.Context, keys []string) (map[string]V, error)

	// MaxBatch is the most keys in one call of LoadMany. The default is 10,000.
	MaxBatch int

	// TTL is how long a value is served. The default is until it is evicted.
	TTL time.Duration

	// NotFoundTTL is how long a key is remembered to be absent. The default is not at all.
	NotFoundTTL time.Duration

	// RefreshAfter is the age past which a read, which still returns at once, has the
	// value loaded again in the background. Each value adds up to a tenth to it, so that
	// values loaded together are not refreshed together. It must be below TTL, if there
	// is one. The default is never.
	RefreshAfter time.Duration

	// MaxRefreshes bounds the background refreshes that run at once. The default is 8.
	MaxRefreshes int

	// RefreshTimeout ends the context of a background refresh. The default is a minute.
	RefreshTimeout time.Duration

	// StaleIfError is how long past TTL a value is kept, to be returned if its loader
	// fails. A value that was deleted, replaced or cleared is never returned. The
	// default is not at all.
	StaleIfError time.Duration

	// Codec turns values into bytes. By default a []byte or a string is stored as it is,
	// and any other value as JSON, beside a hash of its type's fields. So a value that was
	// stored before a field was added, renamed or given another type is a miss.
	Codec Codec[V]

	// Hooks are for tracing. The default is none.
	Hooks Hooks

	// Clock is the source of time, and should be that of Cache. The default is the system's.
	Clock coopcache.Clock

	// Logger is told of failed loads that no caller sees. The default is [slog.Default].
	Logger *slog.Logger
}

// resolve checks c and fills in its defaults.
func (c Config[V]) resolve() (Config[V], error) {
	err := c.check()
	if err == nil && c.Codec == nil {
		c.Codec, err = defaultCodec[V]()
	}
	if err != nil {
		return c, fmt.Errorf("%w: typed: %w", coopcache.ErrConfig, err)
	}
	c.MaxBatch = cmp.Or(c.MaxBatch, 10_000)
	c.MaxRefreshes = cmp.Or(c.MaxRefreshes, 8)
	c.RefreshTimeout = cmp.Or(c.RefreshTimeout, time.Minute)
	c.Clock = loop.ClockOrSystem(c.Clock)
	return c, nil
}

func (c Config[V]) check() error {
	switch {
	case c.Cache == nil:
		return errors.New("the Cache is nil; want a store.Memory, a cluster.Node or another coopcache.Cache")
	case c.Name == "" || len(c.Name) > maxNameSize:
		return fmt.Errorf("the Name has %d bytes; want 1 to %d", len(c.Name), maxNameSize)
	case c.Load == nil && c.LoadMany == nil:
		return errors.New("both Load and LoadMany are nil; want either, or both")
	case c.MaxBatch < 0 || c.MaxRefreshes < 0:
		return fmt.Errorf("MaxBatch is %d and MaxRefreshes %d; want positive numbers, or 0 for the defaults", c.MaxBatch, c.MaxRefreshes)
	case min(c.TTL, c.NotFoundTTL, c.RefreshAfter, c.RefreshTimeout, c.StaleIfError) < 0:
		return fmt.Errorf("TTL is %v, NotFoundTTL %v, RefreshAfter %v, RefreshTimeout %v and StaleIfError %v; want none negative",
			c.TTL, c.NotFoundTTL, c.RefreshAfter, c.RefreshTimeout, c.StaleIfError)
	case c.TTL > 0 && c.RefreshAfter >= c.TTL:
		return fmt.Errorf("RefreshAfter is %v; want less than TTL, %v", c.RefreshAfter, c.TTL)
	case c.TTL == 0 && c.StaleIfError > 0:
		return fmt.Errorf("StaleIfError is %v, but no value expires; want a TTL too", c.StaleIfError)
	}
	return nil
}
