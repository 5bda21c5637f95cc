package httpcache_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/httpcache"
)

func Test304UpdatesTheHeaderButNotWhatDescribesTheBytes(t *testing.T) {
	for _, body := range []string{"small", content(1, 5000)} {
		onStage(t, smallChunks, func(t *testing.T, s *stage) {
			s.prime(body, cacheable, `Etag: "1"`, "Last-Modified: "+date(0), "Content-Encoding: br", "Kept: old", "Changed: old", "Age: 500")
			time.Sleep(100 * time.Second)
			viewer := s.get(0, `If-None-Match: "0"`)
			v := s.arrival()
			wantEqual(t, "If-None-Match", v.Header.Get("If-None-Match"), `"1"`)
			wantEqual(t, "If-Modified-Since", v.Header.Get("If-Modified-Since"), date(0))
			v.begin(http.StatusNotModified, "Cache-Control: max-age=50", "Changed: new", "Content-Length: 1", "Content-Encoding: gzip")
			validated := viewer.wait()
			hit := s.get(1).wait()
			wantEqual(t, "Cache-Status", validated.cacheStatus(), "coopcache; fwd=stale; fwd-status=304; stored; detail=memory")
			wantEqual(t, "Cache-Status", hit.cacheStatus(), "coopcache; hit; ttl=50; detail=memory")
			for _, r := range []result{validated, hit} {
				wantBody(t, r, body)
				h := r.header
				wantEqual(t, "fields", fmt.Sprint(h["Kept"], h["Changed"], h["Content-Encoding"], h["Content-Length"]),
					fmt.Sprintf("[old] [new] [br] [%d]", len(body)))
			}
		})
	}
}

func Test304ForAnotherETagIsNotBelieved(t *testing.T) {
	onStage(t, httpcache.Config{}, func(t *testing.T, s *stage) {
		s.prime("old", "Cache-Control: no-cache", `Etag: "1"`)
		viewer := s.get(0)
		s.arrival().begin(http.StatusNotModified, cacheable, `Etag: "2"`)
		again := s.arrival()
		wantEqual(t, "If-None-Match", again.Header.Get("If-None-Match"), "")
		again.answer("new", cacheable, `Etag: "2"`)
		wantBody(t, viewer.wait(), "new")
	})
}

func TestCookieOfA304GoesToItsClientAlone(t *testing.T) {
	onStage(t, httpcache.Config{}, func(t *testing.T, s *stage) {
		s.prime("body", cacheable, `Etag: "1"`)
		time.Sleep(time.Hour)
		leader := s.get(0)
		v := s.arrival()
		waiter := s.get(1)
		synctest.Wait()
		v.begin(http.StatusNotModified, cacheable, "Set-Cookie: id=1")
		s.arrival().answer("body", cacheable)
		wantEqual(t, "the leader's cookie", leader.wait().header.Get("Set-Cookie"), "id=1")
		wantEqual(t, "the waiter's cookie", waiter.wait().header.Get("Set-Cookie"), "")
	})
}

func TestWhatMayBeSharedDespiteCookiesAndAuthorization(t *testing.T) {
	g := newRig(t, proxy, httpcache.Config{}, numbered(`Cache-Control: public, max-age=60, no-cache="Set-Cookie, x-name"`,
		"Set-Cookie: id=1", "X-Name: first"))
	first, second := g.get("/", "Authorization: Bearer x").header, g.get("/").header
	g.wantAsked(1)
	wantEqual(t, "the first client's fields", first.Get("Set-Cookie")+first.Get("X-Name"), "id=1first")
	wantEqual(t, "the second client's fields", second.Get("Set-Cookie")+second.Get("X-Name"), "")

	g = newRig(t, proxy, httpcache.Config{StoreSetCookie: true}, numbered(cacheable, "Set-Cookie: id=1"))
	g.get("/")
	wantEqual(t, "the stored cookie", g.get("/").header.Get("Set-Cookie"), "id=1")
	g.wantAsked(1)
}

func TestClientsConditionsAndRangesAreAnsweredFromTheStore(t *testing.T) {
	for _, n := range []int{1500, 5000} {
		body := content(1, n)
		eachForm(t, func(t *testing.T, f form) {
			g := newRig(t, f, smallChunks, func(w http.ResponseWriter, _ *http.Request) {
				setFields(w.Header(), cacheable, `Etag: "a,b"`, "Last-Modified: "+date(-time.Hour))
				fmt.Fprint(w, body)
			})
			g.get("/")
			for _, c := range []struct {
				fields     []string
				status     int
				start, end int
			}{
				{[]string{`If-None-Match: "x", W/"a,b"`}, 304, 0, 0},
				{[]string{`If-None-Match: *`, "Range: bytes=0-1"}, 304, 0, 0},
				{[]string{`If-None-Match: "x"`, "If-Modified-Since: " + date(0)}, 200, 0, n},
				{[]string{"If-Modified-Since: " + date(-time.Hour)}, 304, 0, 0},
				{[]string{"If-Modified-Since: " + date(-time.Hour-time.Second)}, 200, 0, n},
				{[]string{"Range: bytes=0-0"}, 206, 0, 1},
				{[]string{"Range: bytes=1000-1200"}, 206, 1000, 1201},
				{[]string{"Range: bytes=1009-"}, 206, 1009, n},
				{[]string{"Range: bytes=-10"}, 206, n - 10, n},
				{[]string{"Range: bytes=5-99999999999999999999"}, 206, 5, n},
				{[]string{"Range: bytes=5000-"}, 416, 0, 0},
				{[]string{"Range: bytes=-0"}, 416, 0, 0},
				{[]string{"Range: bytes=9-5"}, 200, 0, n},
				{[]string{"Range: bytes=4-9,0-5"}, 206, 0, 10},
				{[]string{"Range: bytes=3-4, 9000-"}, 206, 3, 5},
				{[]string{"Range: bytes=0-1" + strings.Repeat(",5-6", 100)}, 200, 0, n},
				{[]string{"Range: lines=0-1"}, 200, 0, n},
				{[]string{"Range: bytes=1-2", `If-Range: "a,b"`}, 206, 1, 3},
				{[]string{"Range: bytes=1-2", `If-Range: W/"a,b"`}, 200, 0, n},
				{[]string{"Range: bytes=1-2", "If-Range: " + date(-time.Hour)}, 206, 1, 3},
				{[]string{"Range: bytes=1-2", "If-Range: " + date(0)}, 200, 0, n},
			} {
				r := g.get("/", c.fields...)
				wantEqual(t, fmt.Sprint(c.fields), r.status, c.status)
				wantBody(t, r, body[c.start:c.end])
				want := map[int]string{206: fmt.Sprintf("bytes %d-%d/%d", c.start, c.end-1, n), 416: fmt.Sprint("bytes */", n)}
				wantEqual(t, "Content-Range", r.header.Get("Content-Range"), want[c.status])
			}
			head := g.do(http.MethodHead, "/")
			wantEqual(t, "HEAD", head.header.Get("Content-Length")+head.body, fmt.Sprint(n))
			g.wantAsked(1)
		})
	}
}

func Test206IsNeverTakenForTheWhole(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		origin := &file{body: content(1, 9000), etag: `"1"`}
		g := newRig(t, f, smallChunks, origin.ServeHTTP)
		for range 3 {
			wantBody(t, g.get("/", "Range: bytes=4100-4199"), origin.body[4100:4200])
		}
		g.wantAsked(1)
		wantBody(t, g.get("/"), origin.body)

		origin.set(origin.body, `W/"1"`)
		wantBody(t, g.get("/weak", "Range: bytes=0-9"), origin.body[:10])
		wantBody(t, g.get("/weak"), origin.body)

		wantEqual(t, "status", g.get("/open", "Range: bytes=0-").status, http.StatusPartialContent)
		whole := g.get("/open")
		wantBody(t, whole, origin.body)
		wantEqual(t, "a 206 of every byte is a hit", whole.hit() && whole.status == 200 && whole.header["Content-Range"] == nil, true)
	})
}

func TestHeadUpdatesOrDropsTheStoredResponse(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		origin := &file{body: "first"}
		g := newRig(t, f, httpcache.Config{}, origin.ServeHTTP)
		g.do(http.MethodHead, "/")
		wantBody(t, g.get("/"), "first")
		g.clock.Advance(time.Minute)
		g.do(http.MethodHead, "/")
		wantEqual(t, "hit after a HEAD that matches", g.get("/").hit(), true)
		origin.set("second", "")
		g.do(http.MethodHead, "/", "Cache-Control: no-cache")
		wantBody(t, g.get("/"), "second")
	})
}

func TestStaleWhileRevalidateMakesNoOneWait(t *testing.T) {
	onStage(t, httpcache.Config{}, func(t *testing.T, s *stage) {
		const cc = "Cache-Control: max-age=10, stale-while-revalidate=20"
		s.prime("old", cc)
		time.Sleep(15 * time.Second)
		for _, v := range s.crowd(20, "Range: bytes=0-") {
			wantBody(t, v.wait(), "old")
			wantEqual(t, "Cache-Status", v.res.cacheStatus(), "coopcache; hit; ttl=-5; detail=memory")
		}
		v := s.arrival()
		wantEqual(t, "Range", v.Header.Get("Range"), "")
		v.answer("new", cc)
		s.arrivals(0)
		wantBody(t, s.get(1).wait(), "new")

		time.Sleep(15 * time.Second)
		s.get(0)
		s.arrival().begin(http.StatusBadGateway, cacheable)
		s.arrivals(0)
		wantBody(t, s.get(0).wait(), "new")
		s.arrival().fail()

		time.Sleep(15 * time.Second)
		s.prime("past the window", cc)
	})
}

func TestStaleIfError(t *testing.T) {
	for name, c := range map[string]struct {
		response, request string
		config            time.Duration
		status            int // zero is no response at all
		stale             bool
	}{
		"503":               {"stale-if-error=60", "", 0, 503, true},
		"no response":       {"stale-if-error=60", "", 0, 0, true},
		"404":               {"stale-if-error=60", "", 0, 404, false},
		"too old":           {"stale-if-error=20", "", 0, 503, false},
		"not allowed":       {"", "", 0, 0, false},
		"by the request":    {"", "stale-if-error=60", 0, 500, true},
		"by the config":     {"", "", time.Minute, 502, true},
		"response beats it": {"stale-if-error=0", "", time.Minute, 502, false},
		"must-revalidate":   {"must-revalidate, stale-if-error=60", "", 0, 503, false},
	} {
		t.Run(name, func(t *testing.T) {
			onStage(t, httpcache.Config{StaleIfError: c.config}, func(t *testing.T, s *stage) {
				s.prime("stale", "Cache-Control: max-age=10, "+c.response)
				time.Sleep(30 * time.Second)
				viewer := s.get(0, "Cache-Control: "+c.request)
				if v := s.arrival(); c.status == 0 {
					v.fail()
				} else {
					v.begin(c.status).finish("error")
				}
				wantEqual(t, "served stale", viewer.wait().body == "stale", c.stale)
			})
		})
	}
}
