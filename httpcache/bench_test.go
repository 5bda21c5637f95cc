package httpcache_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"testing"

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
