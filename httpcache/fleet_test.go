package httpcache_test

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
)

// A fleet is three caches on one store in a synctest bubble, in front of a file server.
type fleet struct {
	t       *testing.T
	members []*httpcache.Cache
	origin  *fileServer
	restart func() // replaces the caches, and reopens a disk
}

// eachFleet runs a scenario on memory, with and without Detach, on a disk and on an array.
func eachFleet(t *testing.T, cfg httpcache.Config, test func(t *testing.T, f *fleet)) {
	for _, kind := range []string{"memory", "bound", "disk", "array"} {
		t.Run(kind, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f := &fleet{t: t, origin: &fileServer{body: "page", fields: []string{cacheable, `Etag: "1"`}, end: make(chan struct{})}}
				open := fleetStores(t, kind)
				cfg.ChunkBytes, cfg.Detach = smallChunks.ChunkBytes, kind != "bound"
				f.restart = func() {
					for _, c := range f.members {
						c.Close()
					}
					f.members = nil
					for _, cfg.Cache = range open() {
						f.members = append(f.members, newCache(t, cfg))
					}
				}
				f.restart()
				defer close(f.origin.end)
				test(t, f)
			})
		})
	}
}

// fleetStores returns a function that opens the stores of three caches, with what they held before.
func fleetStores(t *testing.T, kind string) func() []coopcache.Cache {
	switch kind {
	case "array":
		nodes := newArray(t, "a", "b", "c")
		return func() []coopcache.Cache { return []coopcache.Cache{nodes[0], nodes[1], nodes[2]} }
	case "disk":
		dir, stop := t.TempDir(), func() {}
		return func() []coopcache.Cache {
			stop()
			d, err := disk.Open(disk.Config{Dir: dir, MaxBytes: 64 << 20})
			if err != nil {
				t.Fatal(err)
			}
			m, err := store.NewMemory(store.Config{MaxBytes: 128 << 10, Tiers: []store.TierConfig{{Store: d, WriteThrough: true}}})
			if err != nil {
				t.Fatal(err)
			}
			stop = func() { m.Close(); d.Close() }
			t.Cleanup(stop)
			return []coopcache.Cache{m, m, m}
		}
	}
	m := newMemory(t, 64<<20, nil)
	return func() []coopcache.Cache { return []coopcache.Cache{m, m, m} }
}

// A fileServer has one body at every path.
type fileServer struct {
	asked, sent atomic.Int64
	end         chan struct{}

	mu        sync.Mutex
	body      string
	fields    []string
	rangeless bool
	instead   func(w http.ResponseWriter, r *http.Request) (answered bool)
	before    func(r *http.Request, offset int64) // each piece of the body
}

func (s *fileServer) change(f func(s *fileServer)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f(s)
}

func (s *fileServer) serve(body string, fields ...string) {
	s.change(func(s *fileServer) { s.body, s.fields, s.instead = body, fields, nil })
}

func (s *fileServer) failWith(status int, fields ...string) {
	s.change(func(s *fileServer) {
		s.instead = func(w http.ResponseWriter, _ *http.Request) bool {
			setFields(w.Header(), fields...)
			w.WriteHeader(status)
			return true
		}
	})
}

// delay makes each answer late. It counts as a hang if it is long enough.
func (s *fileServer) delay(d time.Duration) {
	s.change(func(s *fileServer) {
		s.instead = func(_ http.ResponseWriter, r *http.Request) bool { s.sleep(r, d); return false }
	})
}

func (s *fileServer) sleep(r *http.Request, d time.Duration) {
	select {
	case <-time.After(d):
		return
	case <-r.Context().Done():
	case <-s.end:
	}
	panic(http.ErrAbortHandler)
}

// trip runs f the first so many times that a response reaches an offset.
func (s *fileServer) trip(offset int64, times int64, f func(r *http.Request)) {
	var tripped atomic.Int64
	s.change(func(s *fileServer) {
		s.before = func(r *http.Request, at int64) {
			if at >= offset && tripped.Add(1) <= times {
				f(r)
			}
		}
	})
}

func (s *fileServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.asked.Add(1)
	s.mu.Lock()
	body, fields, rangeless, instead, before := s.body, s.fields, s.rangeless, s.instead, s.before
	s.mu.Unlock()
	if instead != nil && instead(w, r) {
		return
	}
	setFields(w.Header(), fields...)
	w.Header().Set("Content-Type", "application/octet-stream")
	if rangeless {
		r.Header.Del("Range")
	}
	http.ServeContent(withoutReadFrom{w}, r, "", time.Time{}, &pieces{strings.NewReader(body), func(at int64, n int) {
		if before != nil {
			before(r, at)
		}
		s.sent.Add(int64(n))
	}})
}

type withoutReadFrom struct{ http.ResponseWriter }

// pieces reads 500 bytes at a time, and reports each read first.
type pieces struct {
	r      *strings.Reader
	report func(at int64, n int)
}

func (p *pieces) Seek(offset int64, whence int) (int64, error) { return p.r.Seek(offset, whence) }

func (p *pieces) Read(b []byte) (int, error) {
	b = b[:min(len(b), 500)]
	p.report(p.r.Size()-int64(p.r.Len()), min(len(b), p.r.Len()))
	return p.r.Read(b)
}

// A timed is a result, and how long its client waited for the last of it.
type timed struct {
	result
	took time.Duration
}

// A stopwatch notes when a client last got something.
type stopwatch struct {
	*httptest.ResponseRecorder
	last time.Time
}

func (w *stopwatch) WriteHeader(status int) {
	w.last = time.Now()
	w.ResponseRecorder.WriteHeader(status)
}
func (w *stopwatch) Write(b []byte) (int, error) {
	w.last = time.Now()
	return w.ResponseRecorder.Write(b)
}

func (f *fleet) do(ctx context.Context, member int, method, url string, fields ...string) timed {
	r := httptest.NewRequestWithContext(ctx, method, url, nil)
	setFields(r.Header, fields...)
	w, start := &stopwatch{ResponseRecorder: httptest.NewRecorder()}, time.Now()
	var err error
	if v := panicOf(func() { f.members[member%3].Handler(f.origin).ServeHTTP(w, r) }); v != nil {
		err, w.last = fmt.Errorf("aborted: %v", v), time.Now()
	}
	return timed{result{status: w.Code, header: w.Header(), body: w.Body.String(), err: err}, w.last.Sub(start)}
}

func (f *fleet) get(member int, fields ...string) timed {
	return f.do(f.t.Context(), member, http.MethodGet, pageURL, fields...)
}

// start begins a request, and returns a function that waits for its result.
func (f *fleet) start(member int, fields ...string) func() timed {
	done := make(chan timed, 1)
	go func() { done <- f.get(member, fields...) }()
	return func() timed { return <-done }
}

// crowd makes n requests at once, spread over the members, and wants one body in time for each.
func (f *fleet) crowd(n int, want string, within time.Duration, fields ...string) {
	f.t.Helper()
	var results []func() timed
	for i := range n {
		results = append(results, f.start(i, fields...))
	}
	for _, wait := range results {
		wait().want(f.t, want, within)
	}
}

func (r timed) want(t *testing.T, body string, within time.Duration) {
	t.Helper()
	if wantBody(t, r.result, body); r.took > within {
		t.Errorf("the response took %v, want at most %v; %s", r.took, within, r.cacheStatus())
	}
}

// cost returns the requests that the origin got and the bytes that it sent since the last call.
func (f *fleet) cost() (requests, bytes int) {
	synctest.Wait()
	return int(f.origin.asked.Swap(0)), int(f.origin.sent.Swap(0))
}

func (f *fleet) wantCost(requests, bytes int) {
	f.t.Helper()
	if r, b := f.cost(); r > requests || b > bytes {
		f.t.Errorf("the origin got %d requests and sent %d bytes, want at most %d and %d", r, b, requests, bytes)
	}
}

func byteRange(start, end int) string { return fmt.Sprintf("Range: bytes=%d-%d", start, end-1) }

const (
	anyBytes = math.MaxInt
	atOnce   = time.Second
)
