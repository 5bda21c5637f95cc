package httpcache

import (
	"context"
	"math/rand/v2"
	"net/http"
	"sync"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
)

// A Cache is a shared HTTP cache. It is safe for concurrent use, and runs no
// goroutine while no response is on its way from the origin.
type Cache struct {
	cfg    Config
	store  coopcache.Cache
	clock  coopcache.Clock
	group  *loop.Group
	open   context.Context // ends with Close
	close  context.CancelFunc
	counts counters
	tags   tagMemory

	mu         sync.Mutex
	ids        *rand.Rand
	fills      map[uint64]*fill // by the ID of their response
	refreshing map[string]bool  // keys that are being revalidated in the background
}

// New returns a cache that keeps its responses in cfg.Cache.
func New(cfg Config) (*Cache, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	c := &Cache{
		cfg:        cfg,
		store:      cfg.Cache,
		clock:      cfg.Clock,
		group:      loop.NewGroup(cfg.Clock),
		ids:        rand.New(rand.NewPCG(cfg.Seed, cfg.Seed)),
		fills:      map[uint64]*fill{},
		refreshing: map[string]bool{},
	}
	c.open, c.close = context.WithCancel(context.Background())
	return c, nil
}

// Handler is [Cache.Handler] with the default configuration.
// A nil cache is 64 MiB of memory.
func Handler(cache coopcache.Cache, next http.Handler) http.Handler {
	return mustNew(cache).Handler(next)
}

// Transport is [Cache.Transport] with the default configuration.
// A nil cache is 64 MiB of memory.
func Transport(cache coopcache.Cache, next http.RoundTripper) http.RoundTripper {
	return mustNew(cache).Transport(next)
}

func mustNew(cache coopcache.Cache) *Cache {
	c, err := New(Config{Cache: cache})
	if err != nil {
		panic(err) // no default is invalid
	}
	return c
}

// Close cancels the requests that the cache has made to the origin, and waits
// for them to end; so shut the server down first. Later requests bypass the cache.
func (c *Cache) Close() error {
	c.close()
	c.group.Stop()
	return nil
}

func (c *Cache) closed() bool { return c.open.Err() != nil }

// spawn runs f on a goroutine that Close waits for, unless Close came first.
func (c *Cache) spawn(f func()) bool {
	return c.group.Go(func(context.Context) { f() })
}

// newID returns a random number other than zero.
func (c *Cache) newID() uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return max(c.ids.Uint64(), 1)
}

// A scope is the context of work that starts for one client and may come to
// serve others. It ends with Close, and with that client until unlink is called.
type scope struct {
	ctx    context.Context
	cancel func()
	unlink func() bool
}

func (c *Cache) newScope(client context.Context) scope {
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(client))
	forget := context.AfterFunc(c.open, func() { cancel(coopcache.ErrClosed) })
	unlink := context.AfterFunc(client, func() { forget(); cancel(context.Cause(client)) })
	return scope{ctx: ctx, unlink: unlink, cancel: func() { unlink(); forget(); cancel(nil) }}
}
