package frameworks

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	gingzip "github.com/gin-contrib/gzip"
	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	chimiddleware "github.com/go-chi/chi/v5/middleware"
	"github.com/labstack/echo/v4"
	"github.com/labstack/echo/v4/middleware"

	echocache "github.com/coopcache/coopcache/contrib/echo"
	gincache "github.com/coopcache/coopcache/contrib/gin"
	"github.com/coopcache/coopcache/httpcache"
)

// A stack is a router with the middleware that most programs put before the cache.
type stack struct {
	name  string
	wire  func(parts) http.Handler
	waits bool // a revalidation cannot outlive its request
}

func ginStack(p parts, options ...gingzip.Option) http.Handler {
	router := gin.New()
	router.Use(gin.Logger(), gingzip.Gzip(gzip.BestSpeed, options...), gin.Recovery())
	router.Group("/articles", gincache.Middleware(p.cache)).Any("/:id", p.ginArticle)
	return router
}

func echoStack(p parts, cache echo.MiddlewareFunc) *echo.Echo {
	e := quiet(echo.New())
	e.Use(middleware.RequestID(), middleware.Recover(), middleware.ContextTimeout(patience), middleware.Gzip())
	e.Group("/articles", cache).Any("/:id", p.echoArticle)
	return e
}

var chiLogger = chimiddleware.RequestLogger(quietLog{})

// A quietLog is a log of chi's that drops everything.
type quietLog struct{}

func (l quietLog) NewLogEntry(*http.Request) chimiddleware.LogEntry { return l }
func (quietLog) Write(int, int, http.Header, time.Duration, any)    {}
func (quietLog) Panic(any, []byte)                                  {}

var stacks = []stack{
	{name: "chi", wire: func(p parts) http.Handler {
		articles := chi.NewRouter()
		articles.Get("/{id}", p.site.handler(chi.URLParam))
		router := chi.NewRouter()
		router.Use(chimiddleware.RequestID, chiLogger, chimiddleware.Recoverer, chimiddleware.Timeout(patience),
			chimiddleware.Compress(gzip.BestSpeed), chimiddleware.GetHead, p.cache.Handler)
		router.Mount("/articles", articles)
		return router
	}},
	{name: "gin", wire: func(p parts) http.Handler { return ginStack(p) }},
	{name: "gin-with-a-minimum", wire: func(p parts) http.Handler { return ginStack(p, gingzip.WithMinLength(1024)) }},
	{name: "echo", wire: func(p parts) http.Handler { return echoStack(p, echocache.Middleware(p.cache)) }},
	{name: "echo-under-TimeoutHandler", wire: func(p parts) http.Handler {
		return http.TimeoutHandler(echoStack(p, echocache.Middleware(p.cache)), patience, "")
	}},
	{name: "echo.WrapMiddleware", waits: true, wire: func(p parts) http.Handler { return echoStack(p, echo.WrapMiddleware(p.cache.Handler)) }},
	{name: "echo.Pre", waits: true, wire: func(p parts) http.Handler {
		e := quiet(echo.New())
		e.Pre(middleware.Recover(), echocache.Middleware(p.cache))
		e.Any("/articles/:id", p.echoArticle)
		return e
	}},
}

func eachStack(t *testing.T, fronts []front, test func(visit, stack)) {
	for _, st := range stacks {
		for _, f := range fronts {
			t.Run(st.name+"/"+f.name, func(t *testing.T) {
				cache := must(httpcache.New(httpcache.Config{StaleTimeout: patience}))
				defer cache.Close()
				s := &suite{site: new(site)}
				s.entrance = f.open(t, s.site, st.wire(parts{t, cache, s.site}))
				test(visit{t, s, t.Context()}, st)
			})
		}
	}
}

// wantDecoded is want for a client that takes gzip.
func (v visit) wantDecoded(url string, status int, body string) {
	v.Helper()
	got := v.ask(http.MethodGet, url, "Accept-Encoding", "gzip")
	if got.header.Get("Content-Encoding") == "gzip" && got.err == nil {
		got.body, got.err = gunzip(got.body)
	}
	if got.err != nil || got.status != status || got.body != body {
		v.Fatalf("%s gave %v; want %d with %.40q", url, got, status, body)
	}
}

func TestStaleResponseEndsBeforeItsRevalidation(t *testing.T) {
	eachStack(t, direct, func(v visit, st stack) {
		if st.waits {
			v.Skip("the handler needs the request's own context")
		}
		var late atomic.Bool
		answered, params := make(chan struct{}), make(chan string, 1)
		a := v.site.add(func(x exchange) error {
			if late.Load() {
				select {
				case <-answered:
					params <- x.param()
				case <-time.After(patience / 6):
					params <- "no end of the stale response"
				}
			}
			x.set("Cache-Control", "max-age=0, stale-while-revalidate=600", "Content-Type", "text/plain")
			return x.write("page")
		})
		v.wantDecoded(v.url(a), http.StatusOK, "page")
		late.Store(true)
		v.wantDecoded(v.url(a), http.StatusOK, "page")
		for range 4 { // the router lends its contexts again
			v.ask(http.MethodGet, v.base+"/articles/other")
		}
		close(answered)
		if got := <-params; got != a.id {
			v.Errorf("the revalidation of %s saw %s", a.id, got)
		}
	})
}

func TestSlowSmallBodyGetsThroughACompressor(t *testing.T) {
	eachStack(t, []front{http1}, func(v visit, _ stack) {
		for _, status := range []int{http.StatusOK, http.StatusNotFound} {
			a := v.site.add(func(x exchange) error {
				x.set("Cache-Control", "max-age=60", "Content-Type", "text/plain")
				x.w.WriteHeader(status)
				for i := range 100 { // each write is a moment at which the cache may flush
					fmt.Fprint(x.w, i%10)
				}
				return nil
			})
			want := strings.Repeat("0123456789", 10)
			v.wantDecoded(v.url(a), status, want)
			v.wantDecoded(v.url(a), status, want)
		}
	})
}

func TestPanicIsAnsweredByTheRoutersRecovery(t *testing.T) {
	eachStack(t, []front{http1}, func(v visit, _ stack) {
		a := v.site.add(func(exchange) error { panic(io.ErrNoProgress) })
		if got := v.ask(http.MethodGet, v.url(a)); got.status != http.StatusInternalServerError {
			v.Errorf("got %v; want 500", got)
		}
	})
}

func TestCutBodyFailsOverHTTP3ThoughGinRecovers(t *testing.T) {
	cache := must(httpcache.New(httpcache.Config{}))
	defer cache.Close()
	s := &suite{site: new(site)}
	s.entrance = http3Front.open(t, s.site, ginRecipe(cache, parts{t, cache, s.site}.ginArticle))
	v := visit{t, s, t.Context()}
	begun := make(chan struct{})
	a := s.site.add(func(x exchange) error {
		x.set("Cache-Control", "max-age=60", "Content-Type", "text/plain")
		_ = x.write("half")
		x.await(begun)
		panic(http.ErrAbortHandler)
	})
	resp := must(v.open(http.MethodGet, v.url(a))) //nolint:bodyclose // the next line does; the linter cannot see through must
	defer resp.Body.Close()
	err := read(resp.Body, "half")
	close(begun)
	if _, end := io.ReadAll(resp.Body); err != nil || end == nil {
		t.Errorf("the start gave the error %v and the end %v; want only the end to fail", err, end)
	}
}
