package httpcache_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"reflect"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/internal/vclock"
)

// A recycler is a router that lends each request a value, and takes it back when ServeHTTP returns.
type recycler struct{ free sync.Pool }

type routeKey struct{}

func (rc *recycler) wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		path, ok := rc.free.Get().(*string)
		if !ok {
			path = new(string)
		}
		*path = r.URL.Path
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), routeKey{}, path)))
		*path = "recycled"
		rc.free.Put(path)
	})
}

func serveHTTP2(t *testing.T, h http.Handler) *httptest.Server {
	s := httptest.NewUnstartedServer(h)
	s.EnableHTTP2, s.Config.ErrorLog = true, quiet
	s.StartTLS()
	t.Cleanup(s.Close)
	return s
}

func eachProtocol(t *testing.T, test func(t *testing.T, serve func(*testing.T, http.Handler) *httptest.Server)) {
	t.Run("HTTP1", func(t *testing.T) { test(t, serve) })
	t.Run("HTTP2", func(t *testing.T) { test(t, serveHTTP2) })
}

func ask(t *testing.T, s *httptest.Server, path string, fields ...string) result {
	return exchange(s.Client().Transport, newRequest(t.Context(), http.MethodGet, s.URL+path, fields...))
}

const alwaysRefreshing = "Cache-Control: max-age=0, stale-while-revalidate=600"

func TestBackgroundFetchNeverSeesARecycledContext(t *testing.T) {
	eachProtocol(t, func(t *testing.T, serve func(*testing.T, http.Handler) *httptest.Server) {
		c := newCache(t, httpcache.Config{})
		s := serve(t, new(recycler).wrap(c.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			runtime.Gosched()
			setFields(w.Header(), alwaysRefreshing)
			fmt.Fprint(w, *r.Context().Value(routeKey{}).(*string))
		}))))
		for i := range 200 {
			path := fmt.Sprint("/", i%20)
			wantBody(t, ask(t, s, path), path)
		}
		wantEqual(t, "some were stale", c.Stats().Stale > 100, true)
	})
}

// The clock stands still, so only the cache can end these responses while the origin hangs.
func TestStaleResponseDoesNotWaitForItsRevalidation(t *testing.T) {
	eachProtocol(t, func(t *testing.T, serve func(*testing.T, http.Handler) *httptest.Server) {
		release, page := make(chan struct{}), numbered(alwaysRefreshing)
		defer close(release)
		var calls atomic.Int64
		c := newCache(t, httpcache.Config{Clock: vclock.New(testTime)})
		s := serve(t, c.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if calls.Add(1) > 1 {
				<-release
			}
			page(w, r)
		})))
		for range 4 {
			wantBody(t, ask(t, s, "/"), "1")
		}
	})
}

func TestHandlerOutlivesItsRequestOnlyWhenDetached(t *testing.T) {
	for _, detach := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			page := numbered(alwaysRefreshing)
			h := newCache(t, httpcache.Config{Detach: detach}).Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				time.Sleep(20 * time.Second)
				page(w, r)
			}))
			view(h, pageURL)
			start := time.Now()
			wantBody(t, view(h, pageURL), "1")
			wantEqual(t, "returned at once", time.Since(start) == 0, detach)
			time.Sleep(21 * time.Second)
			wantBody(t, view(h, pageURL), "2")
			time.Sleep(time.Minute)
		})
	}
}

func TestHTTP2StreamIsHeldOpenForALimitedTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hung, page := false, numbered(alwaysRefreshing)
		h := new(recycler).wrap(newCache(t, httpcache.Config{}).Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if hung {
				<-r.Context().Done()
			}
			page(w, r)
		})))
		view(h, pageURL)
		hung = true
		r, start := httptest.NewRequest(http.MethodGet, pageURL, nil), time.Now()
		r.ProtoMajor = 2
		wantBody(t, viewRequest(h, r), "1")
		wantEqual(t, "time held", time.Since(start), 3*time.Second)
	})
}

func TestSharedDownloadSurvivesTheRequestThatBeganIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		body, calls := content(1, 30*chunkData), 0
		var running atomic.Bool
		h := newCache(t, smallChunks).Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			calls++
			running.Store(true)
			defer running.Store(false)
			setFields(w.Header(), cacheable, contentLength(body))
			fmt.Fprint(w, body[:100])
			time.Sleep(5 * time.Second)
			fmt.Fprint(w, body[100:])
		}))
		var clients sync.WaitGroup
		clients.Go(func() {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			panicOf(func() { viewRequest(h, httptest.NewRequestWithContext(ctx, http.MethodGet, pageURL, nil)) })
			wantEqual(t, "the handler runs after its request", running.Load(), false)
		})
		synctest.Wait()
		wantBody(t, view(h, pageURL), body)
		clients.Wait()
		wantEqual(t, "calls", calls, 1)
	})
}

// A mount is the part of chi's context that a mounted router changes.
type mount struct{ rest string }

func (*mount) RoutePattern() string   { return "" }
func (*mount) URLParam(string) string { return "" }

func TestSecondCallOfAHandlerIsRoutedLikeTheFirst(t *testing.T) {
	etag := 0
	h := newCache(t, httpcache.Config{}).Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m := r.Context().Value(routeKey{}).(*mount)
		route := m.rest
		m.rest, etag = "/page", etag+1
		setFields(w.Header(), "Cache-Control: no-cache", fmt.Sprintf(`Etag: "%d"`, etag))
		if r.Header.Get("If-None-Match") != "" {
			w.WriteHeader(http.StatusNotModified) // for another ETag, so the cache asks again
			return
		}
		fmt.Fprint(w, route)
	}))
	for range 2 {
		ctx := context.WithValue(t.Context(), routeKey{}, &mount{"/api/page"})
		wantBody(t, viewRequest(h, httptest.NewRequestWithContext(ctx, http.MethodGet, pageURL, nil)), "/api/page")
	}
	wantEqual(t, "calls", etag, 3)
}

func TestFrameworkAnswersForAHandlerThatWroteNothing(t *testing.T) {
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		for _, throughInner := range []bool{false, true} { // echo keeps the handler's writer
			c := newCache(t, httpcache.Config{})
			s := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				var inner http.ResponseWriter
				c.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
					inner = w
					setFields(w.Header(), cacheable, "Www-Authenticate: Basic")
				})).ServeHTTP(w, r)
				if throughInner {
					w = inner
				}
				http.Error(w, "no", http.StatusUnauthorized)
			}))
			for range 2 {
				r := exchange(s.Client().Transport, newRequest(t.Context(), method, s.URL))
				wantBody(t, r, "no\n")
				wantEqual(t, "answer", fmt.Sprint(r.status, r.header["Www-Authenticate"]), "401 [Basic]")
			}
			wantEqual(t, "stored", c.Stats().Stored, 0)
		}
	}
}

type statusError int

func (e statusError) Error() string { return http.StatusText(int(e)) }

func TestStaleResponseStandsInOnlyForAnErrorOfTheServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, page := newCache(t, httpcache.Config{}), numbered(brief+", stale-if-error=600")
		try := func(fail error) (string, error) {
			w := httptest.NewRecorder()
			err := c.Serve(w, httptest.NewRequest(http.MethodGet, pageURL, nil), httpcache.Origin{
				Status: func(err error) int { status, _ := errors.AsType[statusError](err); return int(status) },
				Serve: func(w http.ResponseWriter, r *http.Request) error {
					if fail == nil {
						page(w, r)
					}
					return fail
				},
			})
			return w.Body.String(), err
		}
		wantEqual(t, "fresh", fmt.Sprint(try(nil)), "1<nil>")
		time.Sleep(time.Minute)
		wantEqual(t, "502", fmt.Sprint(try(statusError(502))), "1<nil>")
		wantEqual(t, "403", fmt.Sprint(try(statusError(403))), "Forbidden")
	})
}

func swallowPanics(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { panicOf(func() { next.ServeHTTP(w, r) }) })
}

func TestCutBodyIsSeenThoughNoPanicGetsThrough(t *testing.T) {
	origin := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		setFields(w.Header(), "Cache-Control: "+r.URL.RawQuery)
		fmt.Fprint(w, "half")
		w.(http.Flusher).Flush()
		panic(http.ErrAbortHandler)
	}))
	target, _ := url.Parse(origin.URL)
	relay := httputil.NewSingleHostReverseProxy(target)
	relay.ErrorLog = quiet
	begin := func(w http.ResponseWriter, r *http.Request) {
		setFields(w.Header(), "Cache-Control: "+r.URL.RawQuery)
		fmt.Fprint(w, "half")
	}
	for name, handler := range map[string]func(http.ResponseWriter, *http.Request) error{
		"ReverseProxy under recovery": func(w http.ResponseWriter, r *http.Request) error {
			swallowPanics(relay).ServeHTTP(w, r)
			return nil
		},
		"io.Copy whose error is dropped": func(w http.ResponseWriter, r *http.Request) error {
			begin(w, r)
			_, _ = io.Copy(w, iotest.ErrReader(io.ErrUnexpectedEOF))
			return nil
		},
		"a late error page": func(w http.ResponseWriter, r *http.Request) error {
			begin(w, r)
			w.WriteHeader(http.StatusInternalServerError)
			return nil
		},
		"a late error": func(w http.ResponseWriter, r *http.Request) error {
			begin(w, r)
			return io.ErrUnexpectedEOF
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachProtocol(t, func(t *testing.T, serve func(*testing.T, http.Handler) *httptest.Server) {
				c := newCache(t, httpcache.Config{})
				s := serve(t, swallowPanics(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					_ = c.Serve(w, r, httpcache.Origin{Serve: handler})
				})))
				for _, query := range []string{"max-age=60", "max-age=60", "no-store"} {
					if r := ask(t, s, "/?"+query); r.err == nil {
						t.Errorf("%s: got %q as if it were whole", query, r.body)
					}
				}
			})
		})
	}
}

func TestHandlerHearsThatItsClientHasLeft(t *testing.T) {
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		left := make(chan bool)
		g := newRig(t, middleware, httpcache.Config{}, func(w http.ResponseWriter, _ *http.Request) {
			setFields(w.Header(), "Content-Type: text/event-stream")
			w.(http.Flusher).Flush()
			left <- <-w.(interface{ CloseNotify() <-chan bool }).CloseNotify()
		})
		resp, err := g.client.Do(newRequest(t.Context(), method, g.url))
		if err != nil {
			t.Fatal(err)
		}
		resp.Body.Close()
		wantEqual(t, "notice", <-left, true)
	}
}

func TestResponsesOfATransportCanBeCompared(t *testing.T) { // as goproxy does
	g := newRig(t, roundTripper, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) {
		numbered("Cache-Control: "+r.URL.RawQuery)(w, r)
	})
	for _, query := range []string{"no-store", "max-age=60", "max-age=60"} {
		resp, err := g.client.Get(g.url + "/?" + query)
		if err != nil {
			t.Fatal(err)
		}
		wantEqual(t, query, reflect.ValueOf(resp.Body).Comparable(), true)
		resp.Body.Close()
	}
}
