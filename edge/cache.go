package edge

import (
	"cmp"
	"net/http"
	"time"

	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/edge/stack"
	"github.com/coopcache/coopcache/httpcache"
)

const defaultStaleIfUnreachable = time.Hour

// Cache holds the settings of the HTTP cache. [httpcache.Config] explains each, but two have other defaults here.
type Cache struct {
	// StoreSetCookie stores responses that have Set-Cookie, and so gives the cookie to every client.
	StoreSetCookie bool `key:"store_set_cookie"`

	// StaleIfUnreachable is how long past its lifetime a response stands in for an
	// origin that gives no answer, unless it forbids that. The default is an hour.
	StaleIfUnreachable *time.Duration `key:"stale_if_unreachable"`

	// ReduceAcceptEncoding asks origins only for gzip, br and zstd, in one
	// spelling, so that clients share their responses. The default is true.
	ReduceAcceptEncoding *bool `key:"reduce_accept_encoding"`

	StaleIfError        *time.Duration `key:"stale_if_error"`
	StaleDespiteSMaxAge bool           `key:"stale_despite_s_maxage"`
	StaleTimeout        time.Duration  `key:"stale_timeout"`
	TakeoverTimeout     time.Duration  `key:"takeover_timeout"`
	BodyTimeout         time.Duration  `key:"body_timeout"`
	MaxObjectSize       stack.Size     `key:"max_object_size"`
}

func (c Cache) settings() httpcache.Config {
	return httpcache.Config{
		StoreSetCookie: c.StoreSetCookie, ReduceAcceptEncoding: *cmp.Or(c.ReduceAcceptEncoding, new(true)), MaxObjectBytes: int64(c.MaxObjectSize),
		StaleIfUnreachable: *cmp.Or(c.StaleIfUnreachable, new(defaultStaleIfUnreachable)), StaleIfError: *cmp.Or(c.StaleIfError, new(time.Duration)),
		StaleDespiteSMaxAge: c.StaleDespiteSMaxAge, StaleTimeout: c.StaleTimeout, TakeoverTimeout: c.TakeoverTimeout, BodyTimeout: c.BodyTimeout,
	}
}

func (c Cache) check() error {
	if s := c.settings(); min(s.StaleIfUnreachable, s.StaleIfError) < 0 || s.MaxObjectBytes < 0 {
		return setting.Errorf("`cache` has a time or a size below 0")
	}
	return cmp.Or(checkTimeout("cache.stale_timeout", c.StaleTimeout), checkTimeout("cache.takeover_timeout", c.TakeoverTimeout),
		checkTimeout("cache.body_timeout", c.BodyTimeout))
}

func (n *Node) openCache(cfg Config) (err error) {
	cfg.Store.Logger = cmp.Or(cfg.Store.Logger, n.logger)
	if n.stores, err = stack.Open(cfg.Store); err != nil {
		return err
	}
	n.open.Add(n.stores)
	n.watchParts(n.stores.Parts())
	n.showArray()

	settings := cfg.Cache.settings()
	settings.Cache, settings.Logger, settings.Detach = n.stores.Cache(), n.logger, true
	settings.Key, settings.Variant = cfg.Hooks.Key, cfg.Hooks.variant()
	if cfg.Forward.Enabled {
		settings.TargetedFields = []string{} // CDN-Cache-Control is for the origin's own caches
	} else {
		settings.Bypass = func(r *http.Request) bool { return exchangeOf(r).bypass }
		settings.Lifetime, settings.Policy = lifetime, storagePolicy
	}
	if n.cache, err = httpcache.New(settings); err != nil {
		return err
	}
	n.open.Add(n.cache)
	watch(&n.service, "http", n.cache.Stats)
	return nil
}

// variant adds to the Variant hook the site that the Route hook chose.
func (h Hooks) variant() func(*http.Request) string {
	if h.Route == nil {
		return h.Variant
	}
	return func(r *http.Request) (variant string) {
		if h.Variant != nil {
			variant = h.Variant(r)
		}
		return exchangeOf(r).site.name + "\x00" + variant
	}
}
