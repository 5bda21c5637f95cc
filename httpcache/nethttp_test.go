package httpcache_test

import (
	"cmp"
	"compress/gzip"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/httpcache"
)

// These tests hold the cache to what net/http does without it.

func getFrom(t *testing.T, s *httptest.Server, path string, fields ...string) result {
	return exchange(s.Client().Transport, newRequest(t.Context(), http.MethodGet, s.URL+path, fields...))
}

func says(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		setFields(w.Header(), cacheable)
		fmt.Fprint(w, text)
	}
}

func TestMountsBehindStripPrefixKeepTheirOwnResponses(t *testing.T) {
	c := newCache(t, httpcache.Config{Cache: newMemory(t, 1<<20, nil)})
	mux := http.NewServeMux()
	mux.Handle("/a/", http.StripPrefix("/a", c.Handler(says("a"))))
	mux.Handle("/b/", http.StripPrefix("/b", c.Handler(says("b"))))
	mux.Handle("/c/", http.StripPrefix("/c/", c.Handler(says("c"))))
	s := serve(t, mux)
	for _, rest := range []string{"/", "/a", "/%C3%A9%2F?q=/a"} {
		for i := range 2 {
			for _, mount := range []string{"a", "b", "c"} {
				r := getFrom(t, s, "/"+mount+rest)
				wantBody(t, r, mount)
				wantEqual(t, "hit of /"+mount+rest, r.hit(), i == 1)
			}
		}
		wantEqual(t, "Purge", c.Purge(t.Context(), s.URL+"/a"+rest), nil)
		wantEqual(t, "hit after a purge", getFrom(t, s, "/a"+rest).hit(), false)
		exchange(s.Client().Transport, newRequest(t.Context(), http.MethodPost, s.URL+"/b"+rest))
		wantEqual(t, "hit after a POST", getFrom(t, s, "/b"+rest).hit(), false)
	}
}

func TestSpellingOfAHostCannotChooseAnotherSitesResponse(t *testing.T) {
	mux := http.NewServeMux() // which tells upper case from lower
	mux.Handle("site.test/", says("site"))
	mux.Handle("/", says("default"))
	eachForm(t, func(t *testing.T, f form) {
		for odd, usual := range map[string]string{"SITE.test": "site.test", "site.test:81:80": "site.test:81"} {
			g := newRig(t, f, httpcache.Config{}, mux.ServeHTTP)
			g.get("/", "Host: "+odd)
			wantBody(t, g.get("/", "Host: "+usual), "site")
		}
	})
}

func TestHostsThatDifferOutsideASCIIShareNothing(t *testing.T) {
	usual, other := serve(t, says("usual")), serve(t, says("other"))
	wire := &http.Transport{DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
		to := other
		if addr == "wiki.test:80" {
			to = usual
		}
		return new(net.Dialer).DialContext(ctx, network, to.Listener.Addr().String())
	}}
	defer wire.CloseIdleConnections()
	rt := httpcache.Transport(newMemory(t, 1<<20, nil), wire)
	wantBody(t, exchange(rt, newRequest(t.Context(), http.MethodGet, "http://w\u0130ki.test/")), "other")
	wantBody(t, exchange(rt, newRequest(t.Context(), http.MethodGet, "http://wiki.test/")), "usual")
}

func TestAnswerOverTLSIsNotServedForPlainHTTP(t *testing.T) {
	h := httpcache.Handler(newMemory(t, 1<<20, nil), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		says(fmt.Sprint("secure: ", r.TLS != nil))(w, r)
	}))
	secure := httptest.NewTLSServer(h)
	defer secure.Close()
	conn, err := tls.Dial("tcp", secure.Listener.Addr().String(), secure.Client().Transport.(*http.Transport).TLSClientConfig)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	fmt.Fprint(conn, "GET http://site.test/ HTTP/1.0\r\n\r\n")
	if all, _ := io.ReadAll(conn); !strings.HasSuffix(string(all), "secure: true") {
		t.Fatalf("got %q", all)
	}
	wantBody(t, getFrom(t, serve(t, h), "/", "Host: site.test"), "secure: false")
}

func TestCredentialsUnderAnUncanonicalNameAreStillPrivate(t *testing.T) {
	g := newRig(t, roundTripper, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) {
		says(r.Header.Get("Authorization"))(w, r)
	})
	r := newRequest(t.Context(), http.MethodGet, g.url)
	r.Header["authorization"] = []string{"secret"}
	wantBody(t, exchange(g.client.Transport, r), "secret")
	wantBody(t, g.get("/"), "")
}

func TestLeadersClientTimeoutDoesNotEndASharedFetch(t *testing.T) {
	finish := make(chan struct{})
	start := content(1, 3*chunkData) // too long to wait for, so it is shared as it comes
	g := newRig(t, roundTripper, smallChunks, func(w http.ResponseWriter, r *http.Request) {
		says(start)(w, r)
		w.(http.Flusher).Flush()
		<-finish
		fmt.Fprint(w, " and end")
	})
	// An http.Client ends a request both ways when its Timeout passes.
	ctx, cancel := context.WithCancel(t.Context())
	leader, timeout := newRequest(ctx, http.MethodGet, g.url), make(chan struct{})
	leader.Cancel = timeout //nolint:staticcheck // as http.Client does
	first, err := g.client.Do(leader)
	if err != nil {
		t.Fatal(err)
	}
	defer first.Body.Close()
	second, err := g.client.Get(g.url)
	if err != nil {
		t.Fatal(err)
	}
	defer second.Body.Close()
	close(timeout)
	cancel()
	_, _ = io.Copy(io.Discard, first.Body)
	close(finish)
	body, err := io.ReadAll(second.Body)
	wantBody(t, result{body: string(body), err: err}, start+" and end")
}

// A gzipWriter is the common middleware that sets Content-Encoding and minds no other field.
type gzipWriter struct {
	http.ResponseWriter
	z *gzip.Writer
}

func (w gzipWriter) Write(b []byte) (int, error) { return w.z.Write(b) }

func gzipped(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		z := gzip.NewWriter(w)
		defer z.Close()
		next.ServeHTTP(gzipWriter{w, z}, r)
	}
}

func TestOuterCompressionGetsNoLengthThatItWouldFalsify(t *testing.T) {
	body := strings.Repeat("text ", 1000)
	for _, field := range []string{cacheable, "Cache-Control: private"} {
		s := serve(t, gzipped(httpcache.Handler(newMemory(t, 1<<20, nil), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			setFields(w.Header(), field)
			http.ServeContent(w, r, "a.txt", time.Time{}, strings.NewReader(body))
		}))))
		wantBody(t, getFrom(t, s, "/"), body)
		wantBody(t, getFrom(t, s, "/"), body)
	}
}

func TestClientThatAskedForNoCodingGetsNone(t *testing.T) {
	origin := serve(t, gzipped(says("text"))) // with no Vary, as object stores answer
	origin.Client().Transport = httpcache.Transport(newMemory(t, 1<<20, nil), origin.Client().Transport)
	for i := range 2 {
		r := getFrom(t, origin, "/", "Accept-Encoding: gzip")
		wantEqual(t, "coding", r.header.Get("Content-Encoding"), "gzip")
		wantEqual(t, "hit", r.hit(), i == 1)
	}
	wantBody(t, getFrom(t, origin, "/"), "text")
}

func TestBodyThatBeliesItsLengthIsNotStored(t *testing.T) {
	for name, c := range map[string]struct {
		fields []string
		err    error
	}{
		"longer":                  {[]string{"Content-Length: 3"}, http.ErrContentLength},
		"shorter, with a trailer": {[]string{"Content-Length: 9", "Trailer: Sum"}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			errs := make(chan error, 4)
			g := newRig(t, middleware, httpcache.Config{}, func(w http.ResponseWriter, _ *http.Request) {
				setFields(w.Header(), append(c.fields, cacheable)...)
				_, err := fmt.Fprint(w, "12345")
				errs <- err
			})
			for range 2 {
				if r := g.try(http.MethodGet, "/"); r.err == nil {
					t.Errorf("got %q as a whole body (%s)", r.body, r.cacheStatus())
				}
			}
			if err := <-errs; !errors.Is(err, c.err) {
				t.Errorf("Write returned %v, want %v", err, c.err)
			}
		})
	}
}

// A sniffer guesses a type as net/http's server does: from what it has at its first flush.
type sniffer struct {
	*httptest.ResponseRecorder
	guess string
}

func (s *sniffer) Flush() { s.guess = cmp.Or(s.guess, http.DetectContentType(s.Body.Bytes())) }

func TestContentTypeIsGuessedFromMoreThanTheFirstWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, httpcache.Config{Cache: newMemory(t, 1<<20, nil)})
		w := &sniffer{ResponseRecorder: httptest.NewRecorder()}
		c.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			says("\n")(w, r) // as a template does
			synctest.Wait()
			fmt.Fprint(w, "<!DOCTYPE html>")
		})).ServeHTTP(w, httptest.NewRequest(http.MethodGet, pageURL, nil))
		w.Flush()
		wantEqual(t, "type", w.guess, "text/html; charset=utf-8")
	})
}

func TestPrefixedTrailerFollowsAShortBody(t *testing.T) {
	for _, field := range []string{cacheable, "Cache-Control: private"} {
		g := newRig(t, middleware, httpcache.Config{}, func(w http.ResponseWriter, _ *http.Request) {
			setFields(w.Header(), field)
			w.Header().Set(http.TrailerPrefix+"Sum", "1")
			fmt.Fprint(w, "short")
		})
		wantEqual(t, field, g.get("/").trailer.Get("Sum"), "1")
	}
}

func TestHandlerSeesItsPatternAndPathValues(t *testing.T) {
	mux := http.NewServeMux()
	mux.Handle("GET /item/{id}", httpcache.Handler(newMemory(t, 1<<20, nil), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		says(r.Pattern+" "+r.PathValue("id"))(w, r)
	})))
	wantBody(t, getFrom(t, serve(t, mux), "/item/a%2Fb"), "GET /item/{id} a/b")
}
