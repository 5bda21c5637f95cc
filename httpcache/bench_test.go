package httpcache_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/coopcache/coopcache/httpcache"
)

// A sink is a ResponseWriter that costs next to nothing.
type sink http.Header

func (s sink) Header() http.Header       { return http.Header(s) }
func (sink) WriteHeader(int)             {}
func (sink) Write(b []byte) (int, error) { return len(b), nil }

// hitter returns a function that makes one hit on a response of n bytes.
func hitter(tb testing.TB, n int, fields ...string) func() {
	body := content(1, n)
	h := httpcache.Handler(newMemory(tb, 64<<20, nil), http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		setFields(w.Header(), cacheable, "Content-Type: text/plain", `Etag: "0123456789abcdef"`, "Last-Modified: "+date(0), contentLength(body))
		setFields(w.Header(), fields...)
		fmt.Fprint(w, body)
	}))
	w, r := sink{}, httptest.NewRequest(http.MethodGet, pageURL, nil)
	r.Header.Set("Accept-Encoding", "gzip, br")
	h.ServeHTTP(w, r)
	return func() {
		clear(w)
		h.ServeHTTP(w, r)
	}
}

func TestHitAllocatesOnlyItsKeyAndItsHeader(t *testing.T) {
	if n := testing.AllocsPerRun(100, hitter(t, 100<<10)); n > 3 {
		t.Errorf("a hit makes %v allocations, want 3", n)
	}
}

func BenchmarkHit(b *testing.B) {
	for _, c := range []struct {
		name string
		hit  func()
	}{
		{"4KB", hitter(b, 4<<10)},
		{"4KB,Vary", hitter(b, 4<<10, "Vary: Accept-Encoding")},
		{"4KB,tags", hitter(b, 4<<10, tagged)},
		{"1MB", hitter(b, 1<<20)},
	} {
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				c.hit()
			}
		})
	}
}

func BenchmarkMiss(b *testing.B) {
	for _, cc := range []string{"max-age=600", "private"} {
		b.Run(cc, func(b *testing.B) {
			body := []byte(content(1, 4<<10))
			h := httpcache.Handler(newMemory(b, 16<<20, nil), http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Cache-Control", cc)
				w.Header().Set("Content-Length", "4096")
				_, _ = w.Write(body)
			}))
			w, r := sink{}, httptest.NewRequest(http.MethodGet, pageURL, nil)
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				clear(w)
				r.URL.RawQuery = strconv.Itoa(i)
				h.ServeHTTP(w, r)
			}
		})
	}
}

// A catalogue is a cache that holds a million small responses.
type catalogue struct {
	cache   *httpcache.Cache
	handler http.Handler
	w       sink
	r       *http.Request
	paths   []string
}

func newCatalogue(b *testing.B) *catalogue {
	body := content(1, 200)
	c := &catalogue{w: sink{}, r: httptest.NewRequest(http.MethodGet, "/", nil), paths: make([]string, 1_000_000)}
	c.cache = newCache(b, httpcache.Config{Cache: newMemory(b, 2<<30, nil), Detach: true})
	c.handler = c.cache.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		setFields(w.Header(), "Cache-Control: max-age=86400", "Content-Type: image/webp", `Etag: "0123456789abcdef"`, contentLength(body))
		fmt.Fprint(w, body)
	}))
	c.r.Host = "shop.example.com"
	setFields(c.r.Header, "Accept: image/avif,image/webp,*/*", "Accept-Encoding: gzip, deflate, br, zstd", "User-Agent: Mozilla/5.0 (X11; Linux x86_64)")
	for i := range c.paths {
		c.paths[i] = fmt.Sprintf("/products/%d/images/%d.webp", i/50, i%50)
		c.get(i)
	}
	return c
}

func (c *catalogue) get(i int) {
	clear(c.w)
	c.r.URL.Path, c.r.RequestURI = c.paths[i], c.paths[i]
	c.handler.ServeHTTP(c.w, c.r)
}

// timeEach returns the mean time of n calls of f, in nanoseconds.
func timeEach(n int, f func(i int)) float64 {
	start := time.Now()
	for i := range n {
		f(i)
	}
	return float64(time.Since(start)) / float64(n)
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// hitRatios takes turns at hits on two catalogues, and returns the median ratio of
// their times: for any response, and for a hundred popular ones.
func hitRatios(a, b *catalogue) (anyOne, popular float64) {
	rng := rand.New(rand.NewPCG(1, 1))
	ratio := func(pick func(i int) int) float64 {
		var ratios []float64
		for range 500 {
			ratios = append(ratios, timeEach(1000, func(i int) { a.get(pick(i)) })/timeEach(1000, func(i int) { b.get(pick(i)) }))
		}
		return median(ratios)
	}
	return ratio(func(int) int { return rng.IntN(len(a.paths)) }), ratio(func(i int) int { return i % 100 * 9973 })
}

// BenchmarkPurges takes turns between two caches of a million responses. One gets
// 10,000 purges by URL, and the other as many by prefix, which share all but the end
// of a path with the stored responses. Hits on the two are compared before and
// after, since where a cache lies in memory makes a difference too.
func BenchmarkPurges(b *testing.B) {
	purge := func(c *catalogue, s httpcache.Selection) {
		if err := c.cache.Invalidate(b.Context(), s); err != nil {
			b.Fatal(err)
		}
	}
	for b.Loop() {
		plain, listed := newCatalogue(b), newCatalogue(b)
		anyBefore, popularBefore := hitRatios(listed, plain)
		var ratios []float64
		for round := range 200 {
			target := func(i int) string {
				return fmt.Sprintf("https://shop.example.com/products/%d/images/old/", 2*(50*round+i))
			}
			byURL := timeEach(50, func(i int) { purge(plain, httpcache.Selection{URL: target(i)}) })
			byPrefix := timeEach(50, func(i int) { purge(listed, httpcache.Selection{Prefix: target(i)}) })
			ratios = append(ratios, byPrefix/byURL)
		}
		anyAfter, popularAfter := hitRatios(listed, plain)
		if misses := listed.cache.Stats().Misses; misses != int64(len(listed.paths)) {
			b.Fatalf("%d misses, want one for each response", misses)
		}
		b.Logf("hits before: %.3f and %.3f; after: %.3f and %.3f", anyBefore, popularBefore, anyAfter, popularAfter)
		b.ReportMetric(median(ratios), "prefix/URL")
		b.ReportMetric(anyAfter/anyBefore, "hit-after/before")
		b.ReportMetric(popularAfter/popularBefore, "popular-after/before")
	}
}
