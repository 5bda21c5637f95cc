package httpcache

import (
	"cmp"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/store"
)

// Config configures a [Cache]. The zero value is ready to use. Hooks are called
// concurrently, under no lock, and must not change the request or the header.
type Config struct {
	// Cache holds the responses. The default is 64 MiB of memory; for another size,
	// pass a [store.Memory] of your own.
	Cache coopcache.Cache

	// Detach lets the next of [Cache.Handler] go on after ServeHTTP has returned, to
	// revalidate a response or to finish one that others share. Set it only if the
	// handler uses nothing that is recycled with the request, as the contexts of chi,
	// gin and echo are. The default is to answer the client and then to wait for
	// the handler, unless that is known to be safe.
	Detach bool

	// StoreSetCookie stores responses that have Set-Cookie, so that every
	// client gets the same cookie. The default is not to store them.
	StoreSetCookie bool

	// TargetedFields take the place of Cache-Control and Expires (RFC 9213), the
	// first that a response has. The default is CDN-Cache-Control for a Handler,
	// which serves on its origin's behalf, and none for a Transport. A forward
	// proxy needs an empty list that is not nil.
	TargetedFields []string

	// Key names the resource at a URL, for requests and purges alike: URLs with
	// one key share their responses. The URL is absolute, with its host in lower
	// case and no default port, and the hook may change it. An empty key
	// bypasses the cache. The default is the whole URL.
	Key func(u *url.URL) string

	// Variant keeps the responses of one URL apart by something that the origin
	// does not name in Vary, such as a country or one cookie. A purge of the URL
	// covers them all. The default is to go by Vary alone.
	Variant func(r *http.Request) string

	// Bypass reports whether a GET or HEAD goes straight to the origin, without
	// reading or writing the store. The default is that none does.
	Bypass func(r *http.Request) bool

	// Lifetime replaces a response's freshness lifetime, which is zero if the
	// origin implied none. A negative result keeps the response out of the
	// store. It is not asked about responses that may not be shared, and does
	// not override no-cache. The default is to keep the lifetime.
	Lifetime func(r *http.Request, status int, header http.Header, lifetime time.Duration) time.Duration

	// StaleIfError is how long past its lifetime a response stands in for a
	// failing origin, if it neither has stale-if-error nor forbids stale use.
	// The default is not at all.
	StaleIfError time.Duration

	// StaleIfUnreachable is the same for an origin that gives no answer at all
	// (RFC 9111 §4.2.4): an error of a RoundTripper, a ReverseProxy's own 502, or
	// silence for StaleTimeout. The default is not at all.
	StaleIfUnreachable time.Duration

	// StaleDespiteSMaxAge lets a response's stale-while-revalidate or stale-if-error
	// count although it has s-maxage, as Next.js expects. The default is that
	// s-maxage forbids stale use (RFC 9111 §5.2.2.10).
	StaleDespiteSMaxAge bool

	// StaleTimeout is how long a client waits for the origin while a stale response
	// could stand in. The fetch then goes on in the background. The default is 3 seconds.
	StaleTimeout time.Duration

	// TakeoverTimeout is how long the origin may be silent in the middle of a shared
	// body before other clients ask it for the rest. The default is 8 seconds.
	TakeoverTimeout time.Duration

	// BodyTimeout is how long the origin may be silent in the middle of a body before
	// that fails, and how long a fetch that no client waits for has for its header.
	// An unstored body without a length may be a stream, and has no limit. The default is a minute.
	BodyTimeout time.Duration

	// MaxObjectBytes is the largest body that is stored. The default is no limit.
	MaxObjectBytes int64

	// Policy changes the settings above that it holds for one request's response,
	// before that is stored. The default is to keep them.
	Policy func(r *http.Request, p Policy) Policy

	// ReduceAcceptEncoding asks the origin only for those of gzip, br and zstd that the
	// client accepts, in one spelling, so that clients share their variants. The default
	// is to send the client's own field.
	ReduceAcceptEncoding bool

	// CollapseTimeout is how long requests wait for the header of another's fetch
	// before one of them asks the origin too. The default is 10 seconds.
	CollapseTimeout time.Duration

	// ChunkBytes is the size of a chunk in the store, from 1 KiB to 4 MiB. A body
	// that fits in two is stored with its header. The default is just under 64 KiB.
	ChunkBytes int64

	// MaxHeaderBytes is the largest response header that is stored, its tags aside,
	// and at most 1 MiB. The default is 64 KiB.
	MaxHeaderBytes int64

	// MaxVariants is how many variants a URL keeps, at most 4,096. One more
	// drops the oldest. The default is 64.
	MaxVariants int

	// Clock tells the time. The default is the system's.
	Clock coopcache.Clock

	// Logger hears of panics in the origin and of failed invalidations. The
	// default is [slog.Default].
	Logger *slog.Logger

	// Seed makes the random parts of keys repeatable, for tests. No two caches
	// that ever use one store may have the same. The default is a random seed.
	Seed uint64
}

// A Policy is the settings of a [Config] that may differ from one response to the next.
type Policy struct {
	StaleIfError   time.Duration
	MaxObjectBytes int64
}

// defaultChunkBytes leaves room for a tier to seal a chunk. One byte over 64 KiB
// would take another 8 KiB page of a station's heap.
const defaultChunkBytes = 64<<10 - 64

// withDefaults fills in the zero values of cfg, and checks the rest.
func (cfg Config) withDefaults() (Config, error) {
	cfg.CollapseTimeout = cmp.Or(cfg.CollapseTimeout, 10*time.Second)
	cfg.StaleTimeout = cmp.Or(cfg.StaleTimeout, 3*time.Second)
	cfg.TakeoverTimeout = cmp.Or(cfg.TakeoverTimeout, 8*time.Second)
	cfg.BodyTimeout = cmp.Or(cfg.BodyTimeout, time.Minute)
	cfg.ChunkBytes = cmp.Or(cfg.ChunkBytes, defaultChunkBytes)
	cfg.MaxHeaderBytes = cmp.Or(cfg.MaxHeaderBytes, 64<<10)
	cfg.MaxVariants = cmp.Or(cfg.MaxVariants, 64)
	cfg.Clock = loop.ClockOrSystem(cfg.Clock)
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	cfg.Seed = cmp.Or(cfg.Seed, rand.Uint64())
	cfg.TargetedFields = slices.Clone(cfg.TargetedFields)
	for i, name := range cfg.TargetedFields {
		cfg.TargetedFields[i] = http.CanonicalHeaderKey(name)
	}

	for _, d := range []struct {
		name  string
		value time.Duration
	}{
		{"StaleIfError", cfg.StaleIfError}, {"StaleIfUnreachable", cfg.StaleIfUnreachable}, {"StaleTimeout", cfg.StaleTimeout},
		{"TakeoverTimeout", cfg.TakeoverTimeout}, {"BodyTimeout", cfg.BodyTimeout}, {"CollapseTimeout", cfg.CollapseTimeout},
	} {
		if d.value < 0 {
			return cfg, fmt.Errorf("%w: httpcache: %s is %v, want zero or more", coopcache.ErrConfig, d.name, d.value)
		}
	}
	var fault string
	switch {
	case slices.ContainsFunc(cfg.TargetedFields, func(name string) bool { return !field.IsToken(name) }):
		fault = fmt.Sprintf("TargetedFields is %q, want field names such as CDN-Cache-Control", cfg.TargetedFields)
	case cfg.MaxObjectBytes < 0:
		fault = fmt.Sprintf("MaxObjectBytes is %d, want zero or more", cfg.MaxObjectBytes)
	case cfg.ChunkBytes < record.MinChunkBytes || cfg.ChunkBytes > record.MaxChunkBytes:
		fault = fmt.Sprintf("ChunkBytes is %d, want %d to %d", cfg.ChunkBytes, record.MinChunkBytes, record.MaxChunkBytes)
	case cfg.MaxHeaderBytes < 0 || cfg.MaxHeaderBytes > record.HeaderLimit:
		fault = fmt.Sprintf("MaxHeaderBytes is %d, want 0 to %d", cfg.MaxHeaderBytes, record.HeaderLimit)
	case cfg.MaxVariants < 0 || cfg.MaxVariants > record.VariantLimit:
		fault = fmt.Sprintf("MaxVariants is %d, want 0 to %d", cfg.MaxVariants, record.VariantLimit)
	case cfg.Cache == nil:
		memory, err := store.NewMemory(store.Config{Clock: cfg.Clock})
		cfg.Cache = memory
		return cfg, err
	default:
		return cfg, nil
	}
	return cfg, fmt.Errorf("%w: httpcache: %s", coopcache.ErrConfig, fault)
}
