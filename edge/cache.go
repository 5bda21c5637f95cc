package edge

import (
	"cmp"
	"net/http"

	"github.com/coopcache/coopcache/edge/stack"
	"github.com/coopcache/coopcache/httpcache"
)

func (n *Node) openCache(cfg Config) (err error) {
	cfg.Store.Logger = cmp.Or(cfg.Store.Logger, n.logger)
	if n.stores, err = stack.Open(cfg.Store); err != nil {
		return err
	}
	n.open.Add(n.stores)
	n.watchParts(n.stores.Parts())
	n.showArray()

	settings := httpcache.Config{
		Cache: n.stores.Cache(), StoreSetCookie: cfg.Cache.StoreSetCookie, Logger: n.logger, Detach: true,
		Key: cfg.Hooks.Key, Variant: cfg.Hooks.variant(),
	}
	if cfg.Forward.Enabled {
		settings.TargetedFields = []string{} // CDN-Cache-Control is for the origin's own caches
	} else {
		settings.Bypass = func(r *http.Request) bool { return exchangeOf(r).bypass }
		settings.Lifetime = lifetime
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
