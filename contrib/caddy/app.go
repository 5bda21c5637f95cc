package caddycache

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/edge/stack"
	"github.com/coopcache/coopcache/httpcache"
)

// App configures the one cache of a Caddy process. Without it the handlers share
// 256 MiB of memory. Its strings may hold global placeholders, such as {env.NODE}.
type App struct {
	// Memory is the size of the memory store, such as "1GiB".
	Memory string `json:"memory,omitempty"`

	// Disk adds a store that survives a restart.
	Disk Disk `json:"disk,omitzero"`

	// Array makes this process a member of an array, which acts as one cache.
	Array Array `json:"array,omitzero"`

	// Peers says how the members of an array reach and trust each other.
	Peers Peers `json:"peers,omitzero"`

	// StoreSetCookie stores responses that have Set-Cookie, so that every client
	// gets the same cookie. The default is not to store them.
	StoreSetCookie bool `json:"store_set_cookie,omitempty"`

	// StaleIfError is how long past its lifetime a response stands in for a failing
	// upstream, unless the response says otherwise. The default is not at all.
	StaleIfError caddy.Duration `json:"stale_if_error,omitempty"`

	// StaleIfUnreachable is the same for an upstream that gives no answer at all. The default is an hour.
	StaleIfUnreachable *caddy.Duration `json:"stale_if_unreachable,omitempty"`

	store   stack.Config
	http    httpSettings
	logger  *slog.Logger
	settled chan struct{} // closed once Start has returned, or will never be called
	settle  func()
}

// httpSettings are those of an App that can change while its store stays open.
type httpSettings struct {
	storeSetCookie                   bool
	staleIfError, staleIfUnreachable time.Duration
}

// Disk configures the disk store.
type Disk struct {
	// Dir is the store's directory. No other process may use it.
	Dir string `json:"dir,omitempty"`

	// Size is the most that the directory holds, such as "20GiB".
	Size string `json:"size,omitempty"`
}

// Array configures membership of an array. Each field means what the key of that
// name means to coopcache serve.
type Array struct {
	// Name keeps this array apart from others that it could reach. Every member needs the same.
	Name string `json:"name,omitempty"`

	// ID names this member. It decides the member's keys. The default is its peer address.
	ID string `json:"id,omitempty"`

	// PeerListen is the TCP address on which the other members call this one.
	PeerListen string `json:"peer_listen,omitempty"`

	// GossipListen is the TCP and UDP address on which members find each other.
	GossipListen string `json:"gossip_listen,omitempty"`

	// GossipAdvertise is GossipListen as the others reach it, if that differs.
	GossipAdvertise string `json:"gossip_advertise,omitempty"`

	// Join lists the gossip addresses of other members.
	Join []string `json:"join,omitempty"`

	// Placer, HashBy and Quorum are as in [stack.Array], and the same on every member.
	Placer string `json:"placer,omitempty"`
	HashBy string `json:"hash_by,omitempty"`
	Quorum string `json:"quorum,omitempty"`

	// Weight is this member's share of the keys. The default is 1.
	Weight float64 `json:"weight,omitempty"`

	// Copies is how many members hold each object. The default is 2.
	Copies int `json:"copies,omitempty"`
}

// Peers configures the connections between members.
type Peers struct {
	// SecretFile holds the members' shared secret. Only an array on loopback can do without.
	SecretFile string `json:"secret_file,omitempty"`

	// Advertise is Array.PeerListen as the others reach it, if that differs.
	Advertise string `json:"advertise,omitempty"`
}

// CaddyModule implements [caddy.Module].
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: name, New: func() caddy.Module { return new(App) }}
}

// Provision checks the settings. It opens nothing, so that caddy validate works beside a running Caddy.
func (a *App) Provision(ctx caddy.Context) (err error) {
	a.logger, a.settled = ctx.Slogger(), make(chan struct{})
	a.settle = sync.OnceFunc(func() { close(a.settled) })
	a.http = httpSettings{a.StoreSetCookie, time.Duration(a.StaleIfError), time.Hour}
	if a.StaleIfUnreachable != nil {
		a.http.staleIfUnreachable = time.Duration(*a.StaleIfUnreachable)
	}
	if err := cmp.Or(checkDuration("stale_if_error", a.http.staleIfError), checkDuration("stale_if_unreachable", a.http.staleIfUnreachable)); err != nil {
		return err
	}
	if a.store, err = a.storeConfig(); err != nil {
		return err
	}
	return a.store.Check()
}

func checkDuration(key string, d time.Duration) error {
	if d < 0 {
		return fmt.Errorf("%w: %s is %v, want zero or more", coopcache.ErrConfig, key, d)
	}
	return nil
}

func (a *App) storeConfig() (cfg stack.Config, err error) {
	placeholders := caddy.NewReplacer()
	fail := func(key string, cause error) {
		if cause != nil && err == nil {
			err = fmt.Errorf("%w: %s: %w", coopcache.ErrConfig, key, cause)
		}
	}
	expand := func(key, text string) string {
		expanded, err := placeholders.ReplaceOrErr(text, true, true)
		fail(key, err)
		return expanded
	}
	size := func(key, text string) (size stack.Size) {
		if text != "" {
			fail(key, size.UnmarshalText([]byte(expand(key, text))))
		}
		return size
	}
	cfg.Memory = size("memory", a.Memory)
	cfg.Disk = stack.Disk{Dir: expand("disk.dir", a.Disk.Dir), Size: size("disk.size", a.Disk.Size)}
	cfg.Peers = stack.Peers{SecretFile: expand("peers.secret_file", a.Peers.SecretFile), Advertise: expand("peers.advertise", a.Peers.Advertise)}
	cfg.Array = stack.Array{
		Name:            expand("array.name", a.Array.Name),
		ID:              expand("array.id", a.Array.ID),
		PeerListen:      expand("array.peer_listen", a.Array.PeerListen),
		GossipListen:    expand("array.gossip_listen", a.Array.GossipListen),
		GossipAdvertise: expand("array.gossip_advertise", a.Array.GossipAdvertise),
		Placer:          a.Array.Placer,
		HashBy:          a.Array.HashBy,
		Quorum:          a.Array.Quorum,
		Weight:          a.Array.Weight,
		Copies:          a.Array.Copies,
	}
	for _, addr := range a.Array.Join {
		cfg.Array.Join = append(cfg.Array.Join, expand("array.join", addr))
	}
	return cfg, err
}

// Start takes over the cache of the configuration before, or opens one.
func (a *App) Start() error {
	defer a.settle()
	return process.add(a)
}

// Stop does nothing, since Caddy's servers may still be finishing requests. Cleanup comes after that.
func (*App) Stop() error { return nil }

// Cleanup closes the cache, unless another configuration uses it.
func (a *App) Cleanup() error {
	a.settle()
	return process.remove(a)
}

// cache returns nil if there is none. Caddy starts its apps in any order, so the first requests may have to wait.
func (a *App) cache(ctx context.Context) *httpcache.Cache {
	if process.running.Load() == nil {
		select {
		case <-a.settled:
		case <-ctx.Done():
		}
	}
	if r := process.running.Load(); r != nil {
		return r.cache
	}
	return nil
}

var (
	_ caddy.App          = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
)
