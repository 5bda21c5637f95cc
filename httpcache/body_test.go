package httpcache_test

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/coopcache/coopcache/httpcache"
)

// With smallChunks, a chunk holds chunkData bytes of a body.
var smallChunks = httpcache.Config{ChunkBytes: 1024}

const chunkData = 1024 - 15

func TestBodiesOfEverySizeAreStoredWhole(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		g := newRig(t, f, smallChunks, func(w http.ResponseWriter, r *http.Request) {
			n, _ := strconv.Atoi(r.FormValue("n"))
			w.Header().Set("Cache-Control", "max-age=60")
			if r.FormValue("announce") == "true" {
				w.Header().Set("Content-Length", strconv.Itoa(n))
			} else {
				w.(http.Flusher).Flush()
			}
			fmt.Fprint(w, content(1, n))
		})
		for _, n := range []int{0, 1, chunkData - 1, chunkData, chunkData + 1, 2 * chunkData, 2*chunkData + 1, 9 * chunkData, 100_000} {
			for _, announce := range []bool{true, false} {
				path := fmt.Sprintf("/?n=%d&announce=%t", n, announce)
				wantBody(t, g.get(path), content(1, n))
				again := g.get(path)
				wantBody(t, again, content(1, n))
				wantEqual(t, path, again.cacheStatus(), "coopcache; hit; ttl=60; detail=memory")
				wantEqual(t, path, again.header.Get("Content-Length"), strconv.Itoa(n))
			}
		}
		g.wantAsked(18)
	})
}

func TestSmallResponseIsOneObjectAndKeysStartWithTheURL(t *testing.T) {
	origin := &file{body: content(1, 100<<10)}
	g := newRig(t, proxy, httpcache.Config{}, origin.ServeHTTP)
	under := func(path string) (n int) {
		for _, key := range keys(g.memory) {
			if url, _, _ := strings.Cut(key, "\x00"); url == g.url+path {
				n++
			}
		}
		return n
	}
	g.get("/dir/small")
	origin.set(content(1, 200<<10), "")
	g.get("/dir/large")
	wantEqual(t, "objects of the small response", under("/dir/small"), 1)
	wantEqual(t, "objects of the large response", under("/dir/large"), 1+4)
}

func TestBodyCutShortIsNeitherStoredNorPassedOffAsWhole(t *testing.T) {
	for _, n := range []int{10, 5000} {
		for _, announce := range []bool{true, false} {
			t.Run(fmt.Sprint(n, announce), func(t *testing.T) {
				eachForm(t, func(t *testing.T, f form) {
					var g *rig
					g = newRig(t, f, smallChunks, func(w http.ResponseWriter, _ *http.Request) {
						w.Header().Set("Cache-Control", "max-age=60")
						if announce {
							w.Header().Set("Content-Length", strconv.Itoa(2*n))
						}
						fmt.Fprint(w, content(1, n))
						w.(http.Flusher).Flush()
						if g.asked.Load() > 1 {
							fmt.Fprint(w, content(2, n))
						} else if !announce {
							panic(http.ErrAbortHandler)
						}
					})
					if r := g.try(http.MethodGet, "/"); r.err == nil {
						t.Fatalf("a body cut short ended without an error, after %d bytes", len(r.body))
					}
					wantBody(t, g.get("/"), content(1, n)+content(2, n))
				})
			})
		}
	}
}

func TestEvictedChunkIsFetchedByOneRangeAndStoredAgain(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		origin := &file{body: content(1, 20*chunkData), etag: `"1"`}
		g := newRig(t, f, smallChunks, origin.ServeHTTP)
		g.get("/")
		wantEqual(t, "evicted", evict(t, g.memory, chunkNumber(5)), 1)
		wantBody(t, g.get("/"), origin.body)
		wantBody(t, g.get("/"), origin.body)
		want := []string{fmt.Sprintf("bytes=%d-%d", 5*chunkData, 6*chunkData-1)}
		if diff := cmp.Diff(want, origin.askedRanges()); diff != "" {
			t.Error(diff)
		}
	})
}

func TestRunOfMissingChunksIsOneRequest(t *testing.T) {
	origin := &file{body: content(1, 63*chunkData-7), etag: `"1"`}
	g := newRig(t, proxy, smallChunks, origin.ServeHTTP)
	g.get("/")
	evict(t, g.memory, isChunk)
	r := g.get("/")
	wantBody(t, r, origin.body)
	wantEqual(t, "Cache-Status", r.cacheStatus(), "coopcache; fwd=partial; ttl=60; detail=origin")
	wantEqual(t, "range requests", len(origin.askedRanges()), 1)
	wantEqual(t, "bytes from the origin", origin.sent.Load(), 2*int64(len(origin.body)))
}

func TestEvictedChunkWithoutValidatorIsFetchedFromTheStart(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		origin := &file{body: content(1, 20*chunkData)}
		g := newRig(t, f, smallChunks, origin.ServeHTTP)
		for _, n := range []byte{0, 1, 19} {
			g.get("/")
			wantEqual(t, "evicted", evict(t, g.memory, chunkNumber(n)) > 0, true)
			wantBody(t, g.get("/"), origin.body)
		}
		wantEqual(t, "full repairs", g.cache.Stats().FullRepairs, 2)
	})
}

func TestTwoVersionsAreNeverSpliced(t *testing.T) {
	old := content(1, 20*chunkData)
	for name, c := range map[string]struct{ etag, newTag, newBody string }{
		"strong validator": {`"1"`, `"2"`, content(2, len(old))},
		"weak validator":   {`W/"1"`, `W/"1"`, content(2, len(old))},
		"no validator":     {"", "", "x" + old[1:]},
		"other length":     {"", "", old + "more"},
		"same validator":   {`"1"`, `"1"`, content(2, len(old)+1)},
	} {
		t.Run(name, func(t *testing.T) {
			eachForm(t, func(t *testing.T, f form) {
				origin := &file{body: old, etag: c.etag}
				g := newRig(t, f, smallChunks, origin.ServeHTTP)
				g.get("/")
				origin.set(c.newBody, c.newTag)
				evict(t, g.memory, chunkNumber(5))
				if r := g.try(http.MethodGet, "/"); r.err == nil || r.body != old[:5*chunkData] {
					t.Fatalf("got %d bytes and error %v, want the first five old chunks and an error", len(r.body), r.err)
				}
				wantBody(t, g.get("/"), c.newBody)
				wantEqual(t, "aborted", g.cache.Stats().Aborted, 1)
			})
		})
	}
}

func TestLostFirstChunkOfAChangedBodyIsAMiss(t *testing.T) {
	origin := &file{body: content(1, 5000), etag: `"1"`}
	g := newRig(t, proxy, smallChunks, origin.ServeHTTP)
	g.get("/")
	origin.set(content(2, 6000), `"2"`)
	evict(t, g.memory, chunkNumber(0))
	wantBody(t, g.get("/"), content(2, 6000))
	wantEqual(t, "hit afterwards", g.get("/").hit(), true)
}

func TestTrailersReachEveryClient(t *testing.T) {
	for _, cc := range []string{"max-age=60", "no-store"} {
		for _, n := range []int{3, 3 * chunkData, 5000} {
			t.Run(fmt.Sprint(cc, " ", n), func(t *testing.T) {
				eachForm(t, func(t *testing.T, f form) {
					g := newRig(t, f, smallChunks, func(w http.ResponseWriter, _ *http.Request) {
						setFields(w.Header(), "Cache-Control: "+cc, "Trailer: Checksum")
						fmt.Fprint(w, content(1, n))
						w.Header().Set("Checksum", "announced")
						w.Header().Set(http.TrailerPrefix+"Late", "unannounced")
					})
					for range 2 {
						r := g.get("/")
						wantBody(t, r, content(1, n))
						if diff := cmp.Diff(http.Header{"Checksum": {"announced"}, "Late": {"unannounced"}}, r.trailer); diff != "" {
							t.Error(r.cacheStatus(), diff)
						}
					}
					wantEqual(t, "stored", g.asked.Load() == 1, cc != "no-store")
				})
			})
		}
	}
}

// An origin that announces no length and has no validator can be told from its
// earlier self by its bytes alone.
func TestBodyFetchedAgainMustEndWhereTheClientWasTold(t *testing.T) {
	for _, n := range []int{8 * chunkData, 8*chunkData + 7} {
		old := content(1, n)
		for _, next := range []string{old, old + "x", old[:n-1], old[:5*chunkData], old[:100]} {
			t.Run(fmt.Sprint(n, " then ", len(next)), func(t *testing.T) {
				onStage(t, smallChunks, func(t *testing.T, s *stage) {
					s.prime(old, cacheable)
					evict(t, s.memory, chunkNumber(5))
					viewer := s.get(0)
					s.arrival().answer(next, cacheable)
					r := viewer.wait()
					wantEqual(t, "finished", r.err == nil, next == old)
					wantEqual(t, "has every byte", r.body == old, next == old)
				})
			})
		}
	}
}

func TestLaggingRangeReaderNeedsOnlyItsOwnBytesToMatch(t *testing.T) {
	onStage(t, smallChunks, func(t *testing.T, s *stage) {
		body := content(1, 30*chunkData)
		leader := s.get(0)
		v := s.arrival().begin(http.StatusOK, cacheable, contentLength(body))
		resp, err := s.members[0].Transport(s).RoundTrip(newRequest(t.Context(), http.MethodGet, pageURL, "Range: bytes=3500-"))
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		v.finish(body)
		leader.wait()
		evict(t, s.memory, isChunk)
		go func() { s.arrival().answer(body, cacheable) }()
		got, err := io.ReadAll(resp.Body)
		wantBody(t, result{body: string(got), err: err}, body[3500:])
	})
}
