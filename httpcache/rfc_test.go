package httpcache_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache/httpcache"
)

// RFC 9111 §4.3.4. After a rollback, an origin answers 304 for the newer date too.
func Test304ForAnotherDateIsNotBelieved(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		var release atomic.Int64
		g := newRig(t, f, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) {
			n := release.Load()
			setFields(w.Header(), "Cache-Control: no-cache")
			http.ServeContent(w, r, "", testTime.Add(time.Duration(n-10)*time.Hour), strings.NewReader(fmt.Sprint(n)))
		})
		for _, n := range []int64{2, 1} {
			release.Store(n)
			wantBody(t, g.get("/"), fmt.Sprint(n))
		}
	})
}

// RFC 9110 §15.3.7.
func Test206ThatMayOmitFieldsIsNotStored(t *testing.T) {
	g := newRig(t, proxy, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) {
		setFields(w.Header(), cacheable, `Etag: "1"`, "Content-Length: 4")
		if r.Header.Get("If-Range") == "" {
			setFields(w.Header(), "Content-Language: de")
		} else {
			setFields(w.Header(), "Content-Range: bytes 0-3/4")
			w.WriteHeader(http.StatusPartialContent)
		}
		fmt.Fprint(w, "Text")
	})
	g.get("/", "Range: bytes=0-", `If-Range: "1"`)
	wantEqual(t, "Content-Language", g.get("/").header.Get("Content-Language"), "de")
}

// RFC 9110 §8.8.2.2. The cache's own clock may be ahead of the origin's.
func TestIfRangeDateIsStrongOnlyByTheOriginsClock(t *testing.T) {
	for modified, want := range map[string]int{date(-time.Hour): http.StatusOK, date(-2 * time.Hour): http.StatusPartialContent} {
		g := newRig(t, proxy, httpcache.Config{}, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Date", date(-time.Hour))
			setFields(w.Header(), "Cache-Control: max-age=86400", "Last-Modified: "+modified)
			fmt.Fprint(w, "text")
		})
		g.get("/")
		wantEqual(t, "status", g.get("/", "Range: bytes=2-", "If-Range: "+modified).status, want)
	}
}

// Compressing middleware often keeps the ETag, and leaves ranges alone or
// compresses each by itself. Neither is a part of the compressed whole.
func TestRangeOfAnotherCodingIsNeverSplicedIn(t *testing.T) {
	plain := content(1, 20*chunkData)
	for _, compressRanges := range []bool{false, true} {
		origin := func(w http.ResponseWriter, r *http.Request) {
			var h http.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				setFields(w.Header(), cacheable, `Etag: "1"`, "Vary: Accept-Encoding", "Content-Type: text/plain")
				http.ServeContent(withoutLength{w}, r, "", time.Time{}, strings.NewReader(plain))
			})
			if compressRanges || r.Header.Get("Range") == "" {
				h = gzipped(h)
			}
			h.ServeHTTP(w, r)
			w.Header().Set(http.TrailerPrefix+"Sum", "1") // so that the stored length stays unknown
		}
		g := newRig(t, proxy, smallChunks, origin)
		whole := g.get("/", "Accept-Encoding: gzip").body
		evict(t, g.memory, chunkNumber(3))
		wantBody(t, g.get("/", "Accept-Encoding: gzip"), whole)

		g = newRig(t, proxy, smallChunks, origin)
		g.get("/", "Accept-Encoding: gzip", "Range: bytes=0-9999")
		want := plain
		r := g.get("/", "Accept-Encoding: gzip")
		if r.header.Get("Content-Encoding") != "" {
			want = whole
		}
		wantBody(t, r, want)
	}
}

type withoutLength struct{ http.ResponseWriter }

func (w withoutLength) WriteHeader(status int) {
	w.Header().Del("Content-Length")
	w.ResponseWriter.WriteHeader(status)
}

// RFC 9111 §4.1 lets values match only if they are known to mean the same.
func TestOddSpellingOfAFieldPoisonsNoVariant(t *testing.T) {
	for name, values := range map[string][]string{"Accept-Language": {"d e", "de"}, "Theme": {",dark", "dark,", "dark"}} {
		g := newRig(t, proxy, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) {
			setFields(w.Header(), "Vary: "+name)
			says(r.Header.Get(name))(w, r)
		})
		for _, value := range values {
			wantBody(t, g.get("/", name+": "+value), value)
		}
	}
}

// RFC 9111 §5.2.1.5.
func TestRepairForANoStoreRequestStoresNothing(t *testing.T) {
	origin := &file{body: content(1, 5*chunkData), etag: `"1"`}
	g := newRig(t, proxy, smallChunks, origin.ServeHTTP)
	g.get("/")
	evict(t, g.memory, chunkNumber(2))
	wantBody(t, g.get("/", "Cache-Control: no-store"), origin.body)
	wantEqual(t, "chunks stored again", evict(t, g.memory, chunkNumber(2)), 0)
}

// RFC 9213 §3.
func TestOnlyACDNObeysCDNCacheControl(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		g := newRig(t, f, httpcache.Config{}, numbered("Cache-Control: no-store", "CDN-Cache-Control: max-age=60"))
		g.get("/")
		wantEqual(t, "hit", g.get("/").hit(), f != roundTripper)

		for want, targets := range [][]string{{}, {"our-cache-control", "CDN-Cache-Control"}, {"Absent", "CDN-Cache-Control"}} {
			g := newRig(t, f, httpcache.Config{TargetedFields: targets},
				numbered("Cache-Control: max-age=100", "Our-Cache-Control: max-age=101", "CDN-Cache-Control: max-age=102"))
			g.get("/")
			wantEqual(t, "status", g.get("/").cacheStatus(), fmt.Sprintf("coopcache; hit; ttl=10%d; detail=memory", want))
		}
	})
}

// RFC 9211 §2.
func TestCacheStatusCreditsTheOriginWithNoOneElsesResponse(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		for _, c := range []struct {
			status      int
			field, want string
		}{
			{403, "Proxy-Status: p; error=destination_ip_prohibited", ""},
			{502, "Proxy-Status: p;error=dns_error", "coopcache; fwd=REASON"},
			{403, "Proxy-Status: p; received-status=403", "coopcache; fwd=REASON; fwd-status=403; detail=origin"},
		} {
			g := newRig(t, f, httpcache.Config{}, func(w http.ResponseWriter, _ *http.Request) {
				setFields(w.Header(), c.field)
				w.WriteHeader(c.status)
			})
			wantEqual(t, c.field, g.get("/").cacheStatus(), strings.Replace(c.want, "REASON", "uri-miss", 1))
			wantEqual(t, c.field, g.do(http.MethodPost, "/").cacheStatus(), strings.Replace(c.want, "REASON", "method", 1))
			wantEqual(t, "only-if-cached", g.get("/", "Cache-Control: only-if-cached").cacheStatus(), "")
		}
	})
}
