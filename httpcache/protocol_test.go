package httpcache_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"github.com/coopcache/coopcache/httpcache"
)

// rawExchange sends the bytes of a request, and reads until the connection ends.
func rawExchange(t *testing.T, g *rig, request string) (string, error) {
	conn, err := net.Dial("tcp", strings.TrimPrefix(g.url, "http://"))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	fmt.Fprint(conn, request)
	answer, err := io.ReadAll(conn)
	return string(answer), err
}

func TestEscapedDelimiterStaysBesideARawByte(t *testing.T) {
	g := newRig(t, proxy, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) { says(r.RequestURI)(w, r) })
	for _, method := range []string{http.MethodGet, http.MethodDelete} {
		for _, c := range [][2]string{
			{"/a/b|", "/a/b%7C"}, {"/a%2Fb|", "/a%2Fb%7C"}, {"/a%3bb^{", "/a%3bb%5E%7B"}, {"/a%2Fé", "/a%2F%C3%A9"},
		} {
			got, _ := rawExchange(t, g, method+" "+c[0]+" HTTP/1.0\r\nHost: a.test\r\n\r\n")
			if !strings.HasSuffix(got, "\n"+c[1]) {
				t.Errorf("%s %s: got %q, want the origin to see %s", method, c[0], got, c[1])
			}
			wantEqual(t, "stored", g.cache.Fresh(t.Context(), "http://a.test"+c[0]), method == http.MethodGet)
		}
	}
}

func TestOfferOfH2CIsIgnored(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		g := newRig(t, f, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) {
			says("offer:"+r.Header.Get("Upgrade")+r.Header.Get("Http2-Settings"))(w, r)
		})
		for _, method := range []string{http.MethodGet, http.MethodGet, http.MethodPost} {
			wantBody(t, g.do(method, "/", "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "Http2-Settings: AAMA"), "offer:")
		}
		g.wantAsked(2)
	})
}

func TestHTTP10ClientGetsNoInterimResponse(t *testing.T) {
	g := newRig(t, proxy, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		says("page")(w, r)
	})
	for _, method := range []string{http.MethodGet, http.MethodDelete} {
		got, _ := rawExchange(t, g, method+" / HTTP/1.0\r\n\r\n")
		wantEqual(t, method, got[:min(len(got), 12)], "HTTP/1.0 200")
	}
}

func TestHTTP10ClientCanTellACutBody(t *testing.T) {
	g := newRig(t, proxy, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) {
		numbered("Cache-Control: "+r.URL.RawQuery)(w, r)
		w.(http.Flusher).Flush()
		panic(http.ErrAbortHandler)
	})
	for _, request := range []string{"GET /?max-age=60", "GET /?no-store", "DELETE /?no-store"} {
		if got, err := rawExchange(t, g, request+" HTTP/1.0\r\n\r\n"); err == nil {
			t.Errorf("%s ended as if it were whole: %q", request, got)
		}
	}
}

func TestHTTP3GetIsCachedUnlessItHasABody(t *testing.T) {
	calls := 0
	h := httpcache.Handler(nil, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		calls++
		body, _ := io.ReadAll(r.Body)
		says("got "+string(body))(w, r)
	}))
	for _, body := range []string{"", "", "query"} {
		r := httptest.NewRequest(http.MethodGet, pageURL, strings.NewReader(body))
		r.ProtoMajor, r.ContentLength = 3, -1
		wantBody(t, viewRequest(h, r), "got "+body)
	}
	wantEqual(t, "calls", calls, 2)
}

func TestVaryCoversAFieldThatTheProxyAddsLater(t *testing.T) {
	origin, _ := url.Parse(serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		setFields(w.Header(), "Vary: "+r.URL.RawQuery)
		says(r.Header.Get(r.URL.RawQuery))(w, r)
	})).URL)
	c := newCache(t, httpcache.Config{Key: func(u *url.URL) string { return u.RequestURI() }})
	h := c.Handler(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) { r.SetURL(origin); r.SetXForwarded() }})
	for port := range 2 {
		for _, name := range []string{"192.0.2.1", "192.0.2.2"} {
			for _, field := range []string{"X-Forwarded-For", "X-Forwarded-Host"} {
				r := httptest.NewRequest(http.MethodGet, "/?"+field, nil)
				r.Host, r.RemoteAddr = name, fmt.Sprint(name, ":", 1000+port)
				wantBody(t, viewRequest(h, r), name)
			}
		}
	}
	wantEqual(t, "hits", c.Stats().Hits, 4)
}

func TestPlainResponseDoesNotReplaceACompressedOne(t *testing.T) {
	g := newRig(t, proxy, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Accept-Encoding") != "" {
			setFields(w.Header(), "Content-Encoding: br", "Vary: Accept-Encoding")
		}
		says("page")(w, r)
	})
	for range 2 {
		wantEqual(t, "coding", g.get("/", "Accept-Encoding: br").header.Get("Content-Encoding"), "br")
		wantEqual(t, "coding", g.get("/").header.Get("Content-Encoding"), "")
	}
	g.wantAsked(2)
}

func TestPragmaMeansTheSameInEveryForm(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		g := newRig(t, f, httpcache.Config{}, numbered(cacheable))
		g.get("/")
		wantBody(t, g.get("/", "Pragma: no-cache", "Cache-Control: max-stale"), "1")
		wantBody(t, g.get("/", "Pragma: no-cache"), "2")
	})
}

func TestResponseIsFreshOnlyWithItsBody(t *testing.T) {
	for _, n := range []byte{0, 3, 19} {
		origin := &file{body: content(1, 20*chunkData), etag: `"1"`}
		g := newRig(t, proxy, smallChunks, origin.ServeHTTP)
		g.get("/")
		wantEqual(t, "fresh", g.cache.Fresh(t.Context(), g.url+"/"), true)
		evict(t, g.memory, chunkNumber(n))
		wantEqual(t, "fresh without a chunk", g.cache.Fresh(t.Context(), g.url+"/"), false)
	}
}
