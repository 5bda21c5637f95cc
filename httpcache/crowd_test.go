package httpcache_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/httpcache"
)

// A piped is a RoundTripper to a handler, with no socket.
type piped struct{ http.Handler }

type pipedWriter struct {
	*io.PipeWriter
	resp *http.Response
	sent chan struct{}
	once sync.Once
}

func (w *pipedWriter) Header() http.Header { return w.resp.Header }
func (w *pipedWriter) WriteHeader(status int) {
	w.once.Do(func() { w.resp.StatusCode = status; close(w.sent) })
}

func (w *pipedWriter) Write(b []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	return w.PipeWriter.Write(b)
}

func (p piped) RoundTrip(r *http.Request) (*http.Response, error) {
	body, to := io.Pipe()
	w := &pipedWriter{PipeWriter: to, resp: &http.Response{Header: http.Header{}, Body: body}, sent: make(chan struct{})}
	go func() {
		if panicOf(func() { p.ServeHTTP(w, r) }) != nil {
			to.CloseWithError(io.ErrUnexpectedEOF)
		}
		to.Close()
	}()
	<-w.sent
	return w.resp, nil
}

type unsized struct{ http.ResponseWriter }

func (w unsized) WriteHeader(status int) {
	w.Header().Del("Content-Length")
	w.ResponseWriter.WriteHeader(status)
}

// datedOrigin has only Last-Modified, varies by language, and cuts one body.
func datedOrigin(bodies map[string]string, sized, ranged, changes bool) http.HandlerFunc {
	start := time.Now()
	var cut atomic.Bool
	return func(w http.ResponseWriter, r *http.Request) {
		edition := 0
		if changes && time.Since(start) > 150*time.Millisecond {
			edition = 1
		}
		name := fmt.Sprint(r.Header.Get("Accept-Language"), edition)
		setFields(w.Header(), cacheable, "Vary: Accept-Language", "Content-Type: a/b", "Name: "+name)
		if r = r.Clone(r.Context()); !ranged {
			r.Header.Del("Range")
		}
		if !sized {
			w = unsized{w}
		}
		http.ServeContent(w, r, "", start.Add(time.Duration(edition-9)*time.Hour), &pieces{strings.NewReader(bodies[name]), func(at int64, _ int) {
			if time.Sleep(time.Millisecond); at > int64(len(bodies[name])/2) && !cut.Swap(true) {
				panic(http.ErrAbortHandler)
			}
		}})
	}
}

// The origin may send no length, ignore ranges or change the file, and the store may be too small.
func TestCrowdOnATransportGetsTheRightBytes(t *testing.T) {
	const size = 90*chunkData + 3
	for seed := range uint64(32) {
		synctest.Test(t, func(t *testing.T) {
			sized, ranged, changes, capacity := seed&1 != 0, seed&2 != 0, seed&4 != 0, []int64{64 << 10, 8 << 20}[seed>>3&1]
			rng, start := rand.New(rand.NewPCG(seed, 0)), time.Now()
			bodies := map[string]string{"en0": content(1, size), "en1": content(2, size), "sv0": content(3, size), "sv1": content(4, size)}
			origin := datedOrigin(bodies, sized, ranged, changes)
			c := newCache(t, httpcache.Config{Cache: newMemory(t, capacity, nil), ChunkBytes: smallChunks.ChunkBytes})
			var clients sync.WaitGroup
			var failed atomic.Int64
			for i := range 16 {
				from := rng.IntN(size) * (i % 2)
				to, after, language := from+1+rng.IntN(size-from), time.Duration(rng.IntN(400))*time.Millisecond, []string{"en", "sv"}[rng.IntN(2)]
				fields := []string{"Accept-Language: " + language, byteRange(from, to)}[:1+i%2]
				clients.Go(func() {
					time.Sleep(after)
					r := exchange(c.Transport(piped{origin}), newRequest(t.Context(), http.MethodGet, pageURL, fields...))
					want := bodies[r.header.Get("Name")]
					if r.status == http.StatusPartialContent {
						want = want[from:to]
					}
					if r.err != nil && strings.HasPrefix(want, r.body) {
						failed.Add(1)
					} else if r.body != want || !strings.HasPrefix(r.header.Get("Name"), language) {
						t.Errorf("seed %d: %v got %d wrong bytes, %v, %s", seed, fields, len(r.body), r.err, r.cacheStatus())
					}
				})
			}
			// The cut may hit a response that is for one client alone.
			if clients.Wait(); !changes && failed.Load() > 1 || time.Since(start) > 10*time.Second {
				t.Errorf("seed %d: %d clients failed, and the last ended after %v", seed, failed.Load(), time.Since(start))
			}
			c.Close()
			time.Sleep(time.Second)
		})
	}
}

func TestTwoDownloadsOfOneFileDoNotHoldEachOtherUp(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		body := content(1, 100*chunkData)
		f.origin.serve(body, cacheable, `Etag: "1"`)
		f.get(0, byteRange(0, 2))
		f.origin.change(func(s *fileServer) { s.rangeless = true })
		f.origin.delay(50 * time.Millisecond)
		early, late := f.start(0, "Range: bytes=20000-"), f.start(1, "Range: bytes=60000-")
		early().want(t, body[20_000:], atOnce)
		late().want(t, body[60_000:], atOnce)
		f.cost()
		f.get(2).want(t, body, 0)
		f.wantCost(0, 0)
	})
}
