package httpcache

import (
	"net/http"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/body"
	"github.com/coopcache/coopcache/httpcache/internal/health"
	"github.com/coopcache/coopcache/httpcache/internal/purge"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/storage"
	"github.com/coopcache/coopcache/httpcache/internal/work"
)

// A Cache is a shared HTTP cache. It is safe for concurrent use, and runs no
// goroutine while no response is on its way from the origin.
type Cache struct {
	cfg    Config
	pool   *work.Pool
	store  *storage.Store
	tags   *purge.Tags
	purges *purge.List
	bodies *body.Mover
	health health.Table

	handlerRules, transportRules rfc.Rules

	refreshes refreshes
}

// New returns a cache that keeps its responses in cfg.Cache.
func New(cfg Config) (*Cache, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	c := &Cache{cfg: cfg, pool: work.NewPool(cfg.Clock, cfg.Logger)}
	c.store = storage.New(cfg.Cache, c.pool, cfg.CollapseTimeout, cfg.Seed)
	c.tags = purge.NewTags(c.store, c.pool)
	c.purges = purge.NewList(c.store, cfg.Clock)
	c.bodies = body.NewMover(c.store, c.pool, body.Timeouts{Takeover: cfg.TakeoverTimeout, Silence: cfg.BodyTimeout})
	c.transportRules = rfc.Rules{
		Targets: cfg.TargetedFields, StoreSetCookie: cfg.StoreSetCookie, StaleIfError: cfg.StaleIfError,
		MaxHeaderBytes: cfg.MaxHeaderBytes, Lifetime: cfg.Lifetime, StaleDespiteSMaxAge: cfg.StaleDespiteSMaxAge,
	}
	if c.handlerRules = c.transportRules; cfg.TargetedFields == nil {
		c.handlerRules.Targets = []string{"Cdn-Cache-Control"}
	}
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
	c.pool.Close()
	return nil
}
