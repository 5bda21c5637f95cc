package caddycache

import (
	"context"
	"errors"
	"log/slog"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/coopcache/coopcache/edge/stack"
	"github.com/coopcache/coopcache/httpcache"
)

// process outlives Caddy's configurations, and so does the cache.
var process keeper

// A keeper runs the cache that the newest configuration asks for.
//
// In a reload Caddy starts the new configuration, and then ends the old one. If
// any part of the new one fails to start, Caddy ends that one instead. So the
// keeper lists those that are alive, and follows the last of them.
type keeper struct {
	running atomic.Pointer[running]
	logger  atomic.Pointer[slog.Logger]

	mu   sync.Mutex
	apps []*App
}

// running is a cache, and the settings that it was made from.
type running struct {
	app   *App
	stack *stack.Stack
	cache *httpcache.Cache
}

func (k *keeper) add(a *App) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if err := k.follow(a); err != nil {
		return errors.Join(err, k.followLast())
	}
	k.apps = append(k.apps, a)
	return nil
}

func (k *keeper) remove(a *App) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.apps = slices.DeleteFunc(k.apps, func(other *App) bool { return other == a })
	return k.followLast()
}

func (k *keeper) followLast() error {
	if len(k.apps) > 0 {
		return k.follow(k.apps[len(k.apps)-1])
	}
	if old := k.running.Swap(nil); old != nil {
		return errors.Join(old.cache.Close(), old.stack.Close())
	}
	return nil
}

// follow keeps as much of the running cache as a's settings allow. It never closes an
// [httpcache.Cache], which would cut downloads, and which holds nothing once they end.
func (k *keeper) follow(a *App) (err error) {
	k.logger.Store(a.logger)
	logger := slog.New(currentLog{&k.logger, func(h slog.Handler) slog.Handler { return h }})
	old, next := k.running.Load(), &running{app: a}
	switch {
	case old != nil && reflect.DeepEqual(old.app.store, a.store):
		next.stack = old.stack
		if old.app.http == a.http {
			next.cache = old.cache
		}
	case old != nil:
		// The new store may need the same directory and ports. Until it opens, requests miss.
		logger.Info("the store's settings have changed, so it is opened again, with empty memory")
		if err := old.stack.Close(); err != nil {
			logger.Error("closing the store", "error", err)
		}
	}
	if next.stack == nil {
		cfg := a.store
		cfg.Logger = logger
		if next.stack, err = stack.Open(cfg); err != nil {
			k.running.Store(nil)
			return err
		}
	}
	if next.cache == nil {
		next.cache, err = httpcache.New(httpcache.Config{
			Cache:                next.stack.Cache(),
			StoreSetCookie:       a.http.storeSetCookie,
			StaleIfError:         a.http.staleIfError,
			StaleIfUnreachable:   a.http.staleIfUnreachable,
			ReduceAcceptEncoding: true,
			Variant:              variantOf,
			Lifetime:             lifetimeOf,
			Logger:               logger,
		})
		if err != nil {
			k.running.Store(nil)
			return errors.Join(err, next.stack.Close())
		}
	}
	k.running.Store(next)
	return nil
}

// currentLog writes to the log of the newest configuration, since Caddy closes those of the others.
type currentLog struct {
	logger *atomic.Pointer[slog.Logger]
	with   func(slog.Handler) slog.Handler // adds the attributes and groups
}

func (l currentLog) Enabled(ctx context.Context, level slog.Level) bool {
	return l.logger.Load().Enabled(ctx, level)
}

// Handle leaves out the context, from which Caddy would read a request's fields without a lock.
func (l currentLog) Handle(_ context.Context, r slog.Record) error {
	return l.with(l.logger.Load().Handler()).Handle(context.Background(), r)
}

func (l currentLog) WithAttrs(attrs []slog.Attr) slog.Handler {
	return currentLog{l.logger, func(h slog.Handler) slog.Handler { return l.with(h).WithAttrs(attrs) }}
}

func (l currentLog) WithGroup(group string) slog.Handler {
	return currentLog{l.logger, func(h slog.Handler) slog.Handler { return l.with(h).WithGroup(group) }}
}
