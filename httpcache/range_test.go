package httpcache_test

import (
	"fmt"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"mime"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/httpcache"
)

func TestColdRangeIsOneRequestForAllWhoWantIt(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		body := content(1, 200*chunkData+7)
		f.origin.serve(body, cacheable, `Etag: "1"`)
		f.origin.delay(100 * time.Millisecond)
		for _, start := range []int{50_000, 0, 150_000, 20_000} {
			f.crowd(12, body[start:start+20_000], atOnce, byteRange(start, start+20_000))
			f.wantCost(1, 20_000+2*chunkData)
		}
		f.crowd(12, body[len(body)-1500:], atOnce, "Range: bytes=-1500")
		f.wantCost(1, 3*chunkData)
		f.get(1).want(t, body, atOnce)
		f.wantCost(3, len(body)-80_000)
		f.crowd(3, body, 0)
		f.wantCost(0, 0)
	})
}

func TestOriginsThatDifferInETagCutNoDownloadShort(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		body := content(1, 100*chunkData)
		f.origin.serve(body, cacheable)
		var turn atomic.Int64
		f.origin.change(func(s *fileServer) {
			s.instead = func(w http.ResponseWriter, _ *http.Request) bool {
				w.Header().Set("Etag", fmt.Sprintf(`"server%d"`, turn.Add(1)%2))
				return false
			}
		})
		f.get(0, byteRange(0, 2)).want(t, body[:2], atOnce)
		f.get(1, byteRange(0, 30_000)).want(t, body[:30_000], atOnce)
		f.get(2).want(t, body, atOnce)
	})
}

func TestOriginThatIgnoresRangeSendsAFileOnce(t *testing.T) {
	body := content(1, 300*chunkData)
	for _, validator := range []string{`Etag: "1"`, "Other: 1"} {
		for _, pause := range []time.Duration{0, time.Minute} {
			eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
				f.origin.serve(body, cacheable, validator)
				f.origin.change(func(s *fileServer) { s.rangeless = true })
				f.origin.trip(0, math.MaxInt64, func(r *http.Request) { f.origin.sleep(r, 100*time.Millisecond) })
				probe := f.start(0, byteRange(0, 2))
				time.Sleep(time.Second + pause)
				for i, start := range []int{250_000, 100_000, 290_000, 0} {
					wantBody(t, f.get(i+1, byteRange(start, start+5000)).result, body[start:start+5000])
				}
				probe().want(t, body[:2], atOnce)
				time.Sleep(time.Minute)
				f.get(1).want(t, body, 0)
				f.wantCost(1, len(body))
			})
		}
	}
}

func TestDownloadForTheStoreStopsWhenTheStoreDropsIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		origin := &fileServer{body: strings.Repeat("x", 48<<20), fields: []string{cacheable}, rangeless: true}
		c := newCache(t, httpcache.Config{Cache: newMemory(t, 1<<20, nil), Detach: true})
		wantBody(t, view(c.Handler(origin), pageURL, byteRange(0, 2)), "xx")
		time.Sleep(time.Minute)
		if sent := origin.sent.Load(); sent > 17<<20 {
			t.Errorf("the origin sent %d bytes for a store of 1 MiB", sent)
		}
	})
}

func TestSeveralRangesGetAMultipartResponse(t *testing.T) {
	for _, size := range []int{1500, 50 * chunkData} {
		for _, first := range []string{"Other: 1", "Range: bytes=1-2,6-7"} {
			eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
				body := content(1, size)
				f.origin.serve(body, cacheable, `Etag: "1"`)
				f.get(0, first)
				for range 2 {
					f.cost()
					r := f.get(1, "Range: bytes=1000-1399, -5,6-7,8-9")
					media, params, _ := mime.ParseMediaType(r.header.Get("Content-Type"))
					wantEqual(t, "header", fmt.Sprint(r.status, media, r.header["Content-Length"]), fmt.Sprintf("206multipart/byteranges[%d]", len(r.body)))
					parts := multipart.NewReader(strings.NewReader(r.body), params["boundary"])
					for _, want := range [][2]int{{1000, 1400}, {size - 5, size}, {6, 8}, {8, 10}} {
						part, err := parts.NextPart()
						if err != nil {
							t.Fatal(err)
						}
						got, err := io.ReadAll(part)
						wantBody(t, result{body: string(got), err: err}, body[want[0]:want[1]])
						wantEqual(t, "part", fmt.Sprint(part.Header), fmt.Sprintf("map[Content-Range:[bytes %d-%d/%d] Content-Type:[application/octet-stream]]", want[0], want[1]-1, size))
					}
					_, err := parts.NextPart()
					wantEqual(t, "the end", err, io.EOF)
				}
				f.wantCost(0, 0)
			})
		}
	}
}

func TestBodyOverTheSizeLimitIsServedAndNotStored(t *testing.T) {
	cfg := httpcache.Config{MaxObjectBytes: 5000, Policy: func(r *http.Request, p httpcache.Policy) httpcache.Policy {
		if r.URL.Path == "/blob" {
			p.MaxObjectBytes = 0
		}
		return p
	}}
	for _, sized := range []bool{true, false} {
		eachFleet(t, cfg, func(t *testing.T, f *fleet) {
			for _, c := range []struct {
				path   string
				size   int
				stored bool
			}{{"/fits", 5000, true}, {"/over", 5001, false}, {"/huge", 50_000, false}, {"/blob", 50_000, true}} {
				body := content(1, c.size)
				if f.origin.serve(body, cacheable, `Etag: "1"`); !sized {
					f.origin.change(func(s *fileServer) {
						s.instead = func(w http.ResponseWriter, r *http.Request) bool { says(body)(w, r); return true }
					})
				}
				f.do(t.Context(), 0, http.MethodGet, c.path)
				again := f.do(t.Context(), 0, http.MethodGet, c.path)
				again.want(t, body, atOnce)
				wantEqual(t, c.path, again.hit(), c.stored)
			}
		})
	}
}

func TestEveryKindOfRequestFillsTheCache(t *testing.T) {
	body := content(1, 20*chunkData)
	for name, c := range map[string]struct {
		method, etag string
		fields       []string
		status       int
		want         string
	}{
		"conditional":       {"GET", `"1"`, []string{`If-None-Match: "1"`}, 304, ""},
		"HEAD":              {"HEAD", `"1"`, nil, 200, ""},
		"conditional HEAD":  {"HEAD", `"1"`, []string{`If-None-Match: "1"`}, 304, ""},
		"weak validator":    {"GET", `W/"1"`, []string{byteRange(5000, 9000)}, 206, body[5000:9000]},
		"no validator":      {"GET", "", []string{byteRange(5000, 9000)}, 206, body[5000:9000]},
		"If-Range":          {"GET", `"1"`, []string{byteRange(5000, 9000), `If-Range: "1"`}, 206, body[5000:9000]},
		"outdated If-Range": {"GET", `"1"`, []string{byteRange(5000, 9000), `If-Range: "0"`}, 200, body},
	} {
		t.Run(name, func(t *testing.T) {
			eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
				if f.origin.serve(body, cacheable); c.etag != "" {
					f.origin.serve(body, cacheable, "Etag: "+c.etag)
				}
				for i := range 6 {
					r := f.do(t.Context(), i, c.method, pageURL, c.fields...)
					r.want(t, c.want, atOnce)
					wantEqual(t, "status", r.status, c.status)
					if i == 0 {
						f.wantCost(3, anyBytes)
					}
				}
				f.wantCost(0, 0)
				f.get(1).want(t, body, atOnce)
			})
		})
	}
}

func TestStoredHeadAnswersNoGet(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		f.origin.failWith(http.StatusOK, cacheable, "Content-Length: 0")
		f.do(t.Context(), 0, http.MethodHead, pageURL)
		f.origin.serve("page", cacheable)
		f.get(1).want(t, "page", 0)
	})
}

// The cache asks for more than the client did, which the client must not notice.
func TestUnstoredResponseAnswersTheClientsOwnRequest(t *testing.T) {
	body := content(1, 9000)
	for _, c := range []struct {
		fields []string
		status int
		want   string
	}{
		{[]string{`If-None-Match: "1"`}, 304, ""},
		{[]string{`If-None-Match: "1"`, byteRange(5, 9)}, 304, ""},
		{[]string{`If-None-Match: "0"`}, 200, body},
		{[]string{byteRange(1500, 2500)}, 206, body[1500:2500]},
		{[]string{"Range: bytes=-7"}, 206, body[8993:]},
		{[]string{"Range: bytes=8999-"}, 206, body[8999:]},
		{[]string{"Range: bytes=9000-"}, 416, "invalid range: failed to overlap\n"},
		{[]string{byteRange(1500, 2500), `If-Range: "0"`}, 200, body},
	} {
		eachForm(t, func(t *testing.T, f form) {
			origin := &fileServer{body: body, fields: []string{"Cache-Control: private", `Etag: "1"`, "Set-Cookie: id=1"}}
			g := newRig(t, f, smallChunks, origin.ServeHTTP)
			for range 2 {
				r := g.get("/", c.fields...)
				wantBody(t, r, c.want)
				wantEqual(t, fmt.Sprint(c.fields), fmt.Sprint(r.status, r.header["Set-Cookie"]), fmt.Sprint(c.status, " [id=1]"))
			}
		})
	}
}

func TestRandomRangesOfAChangingStoreAreRight(t *testing.T) {
	for seed := range uint64(8) {
		eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
			rng := rand.New(rand.NewPCG(seed, 0))
			body := content(1, 1+rng.IntN(150*chunkData))
			f.origin.serve(body, cacheable, []string{`Etag: "1"`, `Etag: W/"1"`}[seed%2])
			f.origin.change(func(s *fileServer) { s.rangeless = seed%4 >= 2 })
			f.origin.trip(0, math.MaxInt64, func(r *http.Request) { f.origin.sleep(r, time.Millisecond) })
			var clients sync.WaitGroup
			for i := range 20 {
				start := rng.IntN(len(body))
				end, after := start+1+rng.IntN(len(body)-start), time.Duration(rng.IntN(300))*time.Millisecond
				clients.Go(func() {
					time.Sleep(after)
					if r := f.get(i, byteRange(start, end)); r.err != nil || r.body != body[start:end] && r.body != body {
						t.Errorf("seed %d: got %d wrong bytes for %d to %d, %v, %s", seed, len(r.body), start, end, r.err, r.cacheStatus())
					}
				})
			}
			clients.Wait()
		})
	}
}

func TestClientsShareVariantsWhateverTheirSpellingOfAcceptEncoding(t *testing.T) {
	values := map[string]string{
		"gzip, deflate, br, zstd": "gzip, br, zstd", "gzip, deflate, br": "gzip, br", "br, gzip, deflate": "gzip, br", "gzip,deflate": "gzip",
		"gzip;q=1.0,deflate;q=0.6,identity;q=0.3": "gzip", "X-GZIP": "gzip", "*": "gzip", "gzip, br;q=0.0": "gzip",
		"identity": "identity", "identity;q=1, *;q=0": "identity", "": "identity", "deflate, gzip; q=0": "identity",
		"deflate, identity;q=0": "deflate, identity;q=0",
	}
	eachFleet(t, httpcache.Config{ReduceAcceptEncoding: true}, func(t *testing.T, f *fleet) {
		f.origin.change(func(s *fileServer) {
			s.instead = func(w http.ResponseWriter, r *http.Request) bool {
				setFields(w.Header(), "Vary: Accept-Encoding")
				says(r.Header.Get("Accept-Encoding"))(w, r)
				return true
			}
		})
		for i, value := range slices.Sorted(maps.Keys(values)) {
			f.get(i, "Accept-Encoding: "+value).want(t, values[value], 0)
		}
		f.wantCost(5, anyBytes)
	})
}

func TestVariantFromBeforeAcceptEncodingWasReducedStillHits(t *testing.T) {
	memory, page := newMemory(t, 1<<20, nil), numbered(cacheable, "Vary: Accept-Encoding")
	before := newCache(t, httpcache.Config{Cache: memory}).Handler(page)
	after := newCache(t, httpcache.Config{Cache: memory, ReduceAcceptEncoding: true}).Handler(page)
	for i, fields := range [][]string{{"Accept-Encoding: gzip, deflate"}, nil} {
		view(before, pageURL, fields...)
		wantBody(t, view(after, pageURL, fields...), fmt.Sprint(i+1))
	}
}

// answerRanges has f answer the requests that have a range.
func (s *fileServer) answerRanges(f func(w http.ResponseWriter, start, end int)) {
	s.change(func(s *fileServer) {
		fields := s.fields
		s.instead = func(w http.ResponseWriter, r *http.Request) bool {
			var first, last int
			if _, err := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-%d", &first, &last); err != nil {
				return false
			}
			setFields(w.Header(), fields...)
			f(w, first, last+1)
			return true
		}
	})
}

func TestMislabelledRangeIsNotStored(t *testing.T) {
	body := content(1, 20*chunkData)
	for name, answer := range map[string]func(w http.ResponseWriter, start, end int){
		"a part as a 200": func(w http.ResponseWriter, start, end int) {
			w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", start, end-1, len(body)))
			fmt.Fprint(w, body[start:end])
		},
		"the whole as a 206": func(w http.ResponseWriter, start, end int) {
			setFields(w.Header(), fmt.Sprintf("Content-Range: bytes %d-%d/%d", start, end-1, len(body)), fmt.Sprint("Content-Length: ", len(body)))
			w.WriteHeader(http.StatusPartialContent)
			fmt.Fprint(w, body)
		},
	} {
		for _, known := range []bool{false, true} {
			t.Run(fmt.Sprint(name, known), func(t *testing.T) {
				eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
					if f.origin.serve(body, cacheable, `Etag: "1"`); known {
						f.get(0, byteRange(15_000, 15_001))
					}
					f.origin.answerRanges(answer)
					r := f.get(0, byteRange(5000, 9000))
					wantEqual(t, "Content-Range", r.header.Get("Content-Range"), fmt.Sprint("bytes 5000-8999/", len(body)))
					f.origin.serve(body, cacheable, `Etag: "1"`)
					f.get(1).want(t, body, atOnce)
				})
			})
		}
	}
}

func TestRangeOfAnUnknownLengthIsNotAskedForTwiceEachTime(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		body := content(1, 20*chunkData)
		f.origin.answerRanges(func(w http.ResponseWriter, start, end int) {
			w.Header().Set("Content-Range", fmt.Sprintf("bytes %d-%d/*", start, end-1))
			w.WriteHeader(http.StatusPartialContent)
			fmt.Fprint(w, body[start:end])
		})
		for i := range 6 {
			f.get(i, byteRange(5000, 9000)).want(t, body[5000:9000], atOnce)
		}
		f.wantCost(7, anyBytes)
	})
}

// The signature of a request to an object store covers its range and its conditions.
func TestRequestWhoseSignatureCoversItsFieldsSucceeds(t *testing.T) {
	body := content(1, 9000)
	for signed, status := range map[string]int{byteRange(5, 9): 206, `If-None-Match: "1"`: 304} {
		eachForm(t, func(t *testing.T, f form) {
			origin := &fileServer{body: body, fields: []string{`Etag: "1"`}, instead: func(w http.ResponseWriter, r *http.Request) bool {
				name, value, _ := strings.Cut(r.Header.Get("Authorization"), ": ")
				if r.Header.Get(name) != value {
					w.WriteHeader(http.StatusForbidden)
				}
				return r.Header.Get(name) != value
			}}
			g := newRig(t, f, smallChunks, origin.ServeHTTP)
			for range 3 {
				wantEqual(t, signed, g.get("/", signed, "Authorization: "+signed).status, status)
			}
			g.wantAsked(4)
		})
	}
}

func TestRangeInAnotherUnitDoesNotMakeSeeksWaitForTheDownload(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		body := content(1, 300*chunkData)
		f.origin.serve(body, cacheable, `Etag: "1"`)
		f.origin.trip(0, math.MaxInt64, func(r *http.Request) { f.origin.sleep(r, 100*time.Millisecond) })
		f.origin.change(func(s *fileServer) { s.rangeless = true })
		download := f.start(0, "Range: items=0-9")
		time.Sleep(time.Second)
		f.origin.change(func(s *fileServer) { s.rangeless = false })
		f.get(0, byteRange(250_000, 251_000)).want(t, body[250_000:251_000], atOnce)
		wantBody(t, download().result, body)
	})
}

func TestPartsOfOneResponseAreOfOneEdition(t *testing.T) {
	memory, origin := newMemory(t, 1<<20, nil), &file{body: content(1, 9*chunkData)}
	h := newCache(t, httpcache.Config{Cache: memory, ChunkBytes: smallChunks.ChunkBytes}).Handler(origin)
	view(h, pageURL)
	origin.set(content(2, 9*chunkData), "")
	w, r := &evictingWriter{ResponseRecorder: httptest.NewRecorder()}, httptest.NewRequest(http.MethodGet, pageURL, nil)
	w.evict = func() { evict(t, memory, chunkNumber(0)) }
	r.Header.Set("Range", "bytes=0-99,5000-5099,200-299")
	if panicOf(func() { h.ServeHTTP(w, r) }) == nil && strings.Contains(w.Body.String(), origin.body[200:300]) {
		t.Error("the last part is of a newer edition than the first")
	}
}

type evictingWriter struct {
	*httptest.ResponseRecorder
	evict func()
}

func (w *evictingWriter) Write(b []byte) (int, error) {
	w.evict()
	return w.ResponseRecorder.Write(b)
}
