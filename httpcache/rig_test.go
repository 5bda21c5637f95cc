package httpcache_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/internal/vclock"
	"github.com/coopcache/coopcache/store"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	quiet    = log.New(io.Discard, "", 0)
	testTime = time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)
)

func newMemory(t testing.TB, maxBytes int64, clock coopcache.Clock) *store.Memory {
	t.Helper()
	m, err := store.NewMemory(store.Config{MaxBytes: maxBytes, Clock: clock})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { m.Close() })
	return m
}

func newCache(t testing.TB, cfg httpcache.Config) *httpcache.Cache {
	t.Helper()
	cfg.Logger = slog.New(slog.DiscardHandler)
	c, err := httpcache.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

// A form is one way to put the cache between a client and an origin.
type form string

const (
	middleware   form = "middleware"   // client, socket, cache, handler
	proxy        form = "proxy"        // client, socket, cache, ReverseProxy, socket, handler
	roundTripper form = "roundtripper" // client, cache, socket, handler
)

func eachForm(t *testing.T, test func(t *testing.T, f form)) {
	for _, f := range []form{middleware, proxy, roundTripper} {
		t.Run(string(f), func(t *testing.T) { test(t, f) })
	}
}

// A rig is a client, a cache and an origin on real sockets, with a clock that the test moves.
type rig struct {
	t      *testing.T
	clock  *vclock.Clock
	memory *store.Memory
	cache  *httpcache.Cache
	client *http.Client
	url    string
	asked  atomic.Int64 // requests that the origin got
}

func serve(t *testing.T, h http.Handler) *httptest.Server {
	s := httptest.NewUnstartedServer(h)
	s.Config.ErrorLog = quiet
	s.Start()
	t.Cleanup(s.Close)
	return s
}

func newRig(t *testing.T, f form, cfg httpcache.Config, origin http.HandlerFunc) *rig {
	g := &rig{t: t, clock: vclock.New(testTime)}
	g.memory = newMemory(t, 64<<20, g.clock)
	cfg.Cache, cfg.Clock = g.memory, g.clock
	g.cache = newCache(t, cfg)
	counted := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		g.asked.Add(1)
		w.Header().Set("Date", g.clock.Now().Format(http.TimeFormat))
		origin(w, r)
	})
	wire := &http.Transport{DisableCompression: true}
	g.client = &http.Client{Transport: wire, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	switch f {
	case middleware:
		g.url = serve(t, g.cache.Handler(counted)).URL
	case proxy:
		target, _ := url.Parse(serve(t, counted).URL)
		rp := httputil.NewSingleHostReverseProxy(target)
		rp.Transport, rp.ErrorLog = wire, quiet
		g.url = serve(t, g.cache.Handler(rp)).URL
	case roundTripper:
		g.url = serve(t, counted).URL
		g.client.Transport = g.cache.Transport(wire)
	}
	t.Cleanup(func() { g.cache.Close(); wire.CloseIdleConnections() })
	return g
}

// A result is a response, read to its end or its error.
type result struct {
	status          int
	header, trailer http.Header
	body            string
	err             error
}

func (r result) cacheStatus() string { return strings.Join(r.header["Cache-Status"], ", ") }
func (r result) hit() bool           { return strings.Contains(r.cacheStatus(), "coopcache; hit") }

// setFields adds lines of the form "Name: value" to h.
func setFields(h http.Header, lines ...string) {
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		h.Add(name, strings.TrimSpace(value))
	}
}

func newRequest(ctx context.Context, method, url string, fields ...string) *http.Request {
	r, err := http.NewRequestWithContext(ctx, method, url, nil)
	if err != nil {
		panic(err)
	}
	setFields(r.Header, fields...)
	if host := r.Header.Get("Host"); host != "" {
		r.Host = host
	}
	return r
}

func exchange(rt http.RoundTripper, r *http.Request) result {
	resp, err := rt.RoundTrip(r)
	if err != nil {
		return result{err: err}
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return result{resp.StatusCode, resp.Header, resp.Trailer, string(body), err}
}

func (g *rig) try(method, path string, fields ...string) result {
	return exchange(g.client.Transport, newRequest(g.t.Context(), method, g.url+path, fields...))
}

func (g *rig) do(method, path string, fields ...string) result {
	g.t.Helper()
	r := g.try(method, path, fields...)
	if r.err != nil {
		g.t.Fatalf("%s %s: %v", method, path, r.err)
	}
	return r
}

func (g *rig) get(path string, fields ...string) result {
	g.t.Helper()
	return g.do(http.MethodGet, path, fields...)
}

func (g *rig) wantAsked(n int64) {
	g.t.Helper()
	if got := g.asked.Load(); got != n {
		g.t.Fatalf("the origin got %d requests, want %d", got, n)
	}
}

// evict deletes the keys that match, as a full store would, and returns how many.
func evict(t *testing.T, m *store.Memory, match func(key string) bool) int {
	t.Helper()
	n := 0
	for _, key := range keys(m) {
		if match(key) {
			n++
			if err := m.Delete(t.Context(), key); err != nil {
				t.Fatal(err)
			}
		}
	}
	return n
}

func keys(m *store.Memory) []string {
	var all []string
	for key := range m.Keys() {
		all = append(all, key)
	}
	return all
}

func isChunk(key string) bool { return strings.Contains(key, "\x00c") }

// chunkNumber matches the keys of the nth chunks, for n under 256.
func chunkNumber(n byte) func(string) bool {
	return func(key string) bool { return isChunk(key) && strings.HasSuffix(key, string([]byte{0, 0, n})) }
}

// numbered is an origin whose responses have these fields, and the bodies "1", "2" and so on.
func numbered(fields ...string) http.HandlerFunc {
	var n atomic.Int64
	return func(w http.ResponseWriter, _ *http.Request) {
		setFields(w.Header(), fields...)
		fmt.Fprint(w, n.Add(1))
	}
}

// content returns n bytes that differ for each seed and at each offset.
func content(seed byte, n int) string {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return string(b)
}

// A file is an origin with one body that the test may change. It serves ranges
// and answers conditions if it has an ETag.
type file struct {
	mu         sync.Mutex
	body, etag string
	ranges     []string
	sent       atomic.Int64
}

func (f *file) set(body, etag string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.body, f.etag = body, etag
}

func (f *file) askedRanges() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.ranges
}

func (f *file) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	f.mu.Lock()
	body, etag := f.body, f.etag
	f.ranges = append(f.ranges, r.Header["Range"]...)
	f.mu.Unlock()
	setFields(w.Header(), "Cache-Control: max-age=60", "Content-Type: application/octet-stream")
	w = countingWriter{w, &f.sent}
	if etag == "" {
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		_, _ = io.Copy(w, struct{ io.Reader }{strings.NewReader(body)})
		return
	}
	w.Header().Set("Etag", etag)
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader([]byte(body)))
}

type countingWriter struct {
	http.ResponseWriter
	n *atomic.Int64
}

func (w countingWriter) Write(b []byte) (int, error) {
	w.n.Add(int64(len(b)))
	return w.ResponseWriter.Write(b)
}

func wantBody(t *testing.T, r result, want string) {
	t.Helper()
	if r.err != nil || r.body != want {
		t.Fatalf("got %d bytes %.20q (status %d, error %v, %s), want %d bytes %.20q",
			len(r.body), r.body, r.status, r.err, r.cacheStatus(), len(want), want)
	}
}

func wantEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
