package frameworks

import (
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync/atomic"
	"testing"

	"github.com/elazarl/goproxy"
	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	chimiddleware "github.com/go-chi/chi/v5/middleware"
	"github.com/labstack/echo/v4"
	"github.com/labstack/echo/v4/middleware"
	"github.com/vulcand/oxy/v2/forward"
	"github.com/vulcand/oxy/v2/roundrobin"

	echocache "github.com/coopcache/coopcache/contrib/echo"
	gincache "github.com/coopcache/coopcache/contrib/gin"
	"github.com/coopcache/coopcache/httpcache"
)

func TestMain(m *testing.M) {
	// Every framework logs the failures that the suite causes.
	gin.SetMode(gin.ReleaseMode)
	gin.DefaultWriter, gin.DefaultErrorWriter = io.Discard, io.Discard
	slog.SetDefault(slog.New(slog.DiscardHandler))
	log.SetOutput(io.Discard)
	m.Run()
}

// A wiring is one way to put the cache in front of the site.
type wiring struct {
	name   string
	fronts []front
	wire   func(parts) http.Handler

	// copies is how often a URL may miss, if more than once. Behind a balancer the cache keeps the responses of each backend apart.
	copies int

	// inTransport says that the cache is in the proxy's Transport, and so has no hold on the client's connection.
	inTransport bool

	// hidesCuts says that the framework ends a failed body as if it were whole, and tells no one.
	hidesCuts bool

	// hidesErrors says that the framework answers for a failed handler only after the cache has returned, too late for a stale copy.
	hidesErrors bool
}

// parts is what a wiring is made from.
type parts struct {
	t     *testing.T
	cache *httpcache.Cache
	site  *site
}

var (
	direct  = []front{http1, http2}
	withTLS = []front{http1, http1TLS, http2, terminated}
)

var wirings = []wiring{
	// The recipes. Caddy's is in caddy_test.go.
	{name: "ServeMux", fronts: withTLS, wire: func(p parts) http.Handler { return muxRecipe(p.cache, p.site.handler((*http.Request).PathValue)) }},
	{name: "ReverseProxy", fronts: direct, wire: func(p parts) http.Handler { return reverseProxyRecipe(p.cache, p.backends(1)[0]) }},
	{name: "chi.With", fronts: direct, wire: func(p parts) http.Handler { return chiRecipe(p.cache, p.site.handler(chi.URLParam)) }},
	{name: "gin", fronts: direct, wire: func(p parts) http.Handler { return ginRecipe(p.cache, p.ginArticle) }},
	{name: "echo", fronts: direct, wire: func(p parts) http.Handler { return quiet(echoRecipe(p.cache, p.echoArticle)) }},
	{name: "oxy", fronts: direct, wire: func(p parts) http.Handler { return must(oxyRecipe(p.cache, p.backends(2))) }},
	{name: "goproxy", fronts: []front{forwardProxy}, wire: func(p parts) http.Handler { return goproxyRecipe(p.cache) }},
	{name: "quic-go", fronts: []front{http3Front}, wire: func(p parts) http.Handler { return quicRecipe(p.cache, "", p.site.mux()).Handler }},

	// The adapters on a group.
	{name: "gin.Group", fronts: direct, wire: func(p parts) http.Handler {
		router := gin.New()
		router.Group("/articles", gincache.Middleware(p.cache), gin.Recovery()).Any("/:id", p.ginArticle)
		return router
	}},
	{name: "echo.Group", fronts: direct, wire: func(p parts) http.Handler {
		e := quiet(echo.New())
		e.Group("/articles", echocache.Middleware(p.cache), middleware.Recover()).Any("/:id", p.echoArticle)
		return e
	}},

	// What a new user would try without reading them.
	{name: "chi.Use", fronts: direct, wire: func(p parts) http.Handler {
		router := chi.NewRouter()
		router.Use(chimiddleware.Recoverer, chimiddleware.RequestID, p.cache.Handler)
		router.Route("/articles", func(r chi.Router) { r.Handle("/{id}", p.site.handler(chi.URLParam)) })
		return router
	}},
	{name: "echo.WrapMiddleware", fronts: direct, hidesErrors: true, wire: func(p parts) http.Handler {
		e := quiet(echo.New())
		e.Use(middleware.Recover(), echo.WrapMiddleware(p.cache.Handler))
		e.Any("/articles/:id", p.echoArticle)
		return e
	}},
	{name: "around-echo", fronts: direct, wire: func(p parts) http.Handler {
		e := quiet(echo.New())
		e.Use(middleware.Recover())
		e.Any("/articles/:id", p.echoArticle)
		return p.cache.Handler(e)
	}},
	{name: "around-gin", fronts: direct, hidesCuts: true, wire: func(p parts) http.Handler {
		router := gin.Default()
		router.Any("/articles/:id", p.ginArticle)
		return p.cache.Handler(router)
	}},
	{name: "around-gin-with-a-proxy", fronts: direct, wire: func(p parts) http.Handler {
		router := gin.Default()
		router.Any("/*path", gin.WrapH(httputil.NewSingleHostReverseProxy(p.backends(1)[0])))
		return p.cache.Handler(router)
	}},
	{name: "gin.WrapH", fronts: direct, wire: func(p parts) http.Handler {
		router := gin.Default()
		router.Any("/*path", gin.WrapH(reverseProxyRecipe(p.cache, p.backends(1)[0])))
		return router
	}},
	{name: "goproxy-Transport", fronts: []front{forwardProxy}, inTransport: true, hidesCuts: true, wire: func(p parts) http.Handler {
		proxy := goproxy.NewProxyHttpServer()
		cached := p.cache.Transport(proxy.Tr)
		proxy.OnRequest().DoFunc(func(r *http.Request, ctx *goproxy.ProxyCtx) (*http.Request, *http.Response) {
			ctx.RoundTripper = goproxy.RoundTripperFunc(func(r *http.Request, _ *goproxy.ProxyCtx) (*http.Response, error) { return cached.RoundTrip(r) })
			return r, nil
		})
		return proxy
	}},
	{name: "oxy-behind-balancer", fronts: direct, copies: 2, wire: func(p parts) http.Handler { return p.balance(p.cache.Handler(forward.New(true))) }},
	{name: "oxy-Transport", fronts: direct, inTransport: true, copies: 2, wire: func(p parts) http.Handler {
		proxy := forward.New(false)
		proxy.Transport = p.cache.Transport(nil)
		return p.balance(proxy)
	}},
	{name: "Director-Transport", fronts: withTLS, inTransport: true, wire: func(p parts) http.Handler {
		proxy := httputil.NewSingleHostReverseProxy(p.backends(1)[0])
		proxy.Transport = p.cache.Transport(nil)
		return proxy
	}},
	{name: "Rewrite-Transport", fronts: withTLS, inTransport: true, copies: 2, wire: func(p parts) http.Handler {
		return p.rewriteOver(p.backends(2), (*httputil.ProxyRequest).SetXForwarded)
	}},
	{name: "Rewrite-Transport-with-Host", fronts: direct, inTransport: true, copies: 2, wire: func(p parts) http.Handler {
		return p.rewriteOver(p.backends(2), func(r *httputil.ProxyRequest) { r.Out.Host = r.In.Host })
	}},
}

func TestWirings(t *testing.T) {
	for _, w := range wirings {
		for _, f := range w.fronts {
			t.Run(w.name+"/"+f.name, func(t *testing.T) {
				t.Parallel()
				err := withCache(func(cache *httpcache.Cache) {
					s := &suite{wiring: w, site: new(site), purge: cache.Purge}
					s.entrance = f.open(t, s.site, w.wire(parts{t, cache, s.site}))
					s.run(t)
				})
				if err != nil {
					t.Fatal(err)
				}
			})
		}
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func quiet(e *echo.Echo) *echo.Echo {
	e.Logger.SetOutput(io.Discard)
	return e
}

func (s *site) mux() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/articles/{id}", s.handler((*http.Request).PathValue))
	return mux
}

// listen serves the site on a port of its own.
func (s *site) listen(t *testing.T) *url.URL {
	server := httptest.NewServer(s.mux())
	t.Cleanup(func() { stop(server) })
	return must(url.Parse(server.URL))
}

func (p parts) backends(n int) (urls []*url.URL) {
	for range n {
		urls = append(urls, p.site.listen(p.t))
	}
	return urls
}

func (p parts) balance(next http.Handler) http.Handler {
	balancer := must(roundrobin.New(next))
	for _, backend := range p.backends(2) {
		if err := balancer.UpsertServer(backend); err != nil {
			p.t.Fatal(err)
		}
	}
	return balancer
}

func (p parts) rewriteOver(backends []*url.URL, then func(*httputil.ProxyRequest)) http.Handler {
	var turn atomic.Uint64
	return &httputil.ReverseProxy{Transport: p.cache.Transport(nil), Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(backends[turn.Add(1)%uint64(len(backends))])
		then(r)
	}}
}

func (p parts) ginArticle(c *gin.Context) {
	err := p.site.serve(exchange{
		w: c.Writer, r: c.Request,
		param:  func() string { return c.Param("id") },
		stream: func(step func(io.Writer) bool) { c.Stream(step) },
	})
	if err != nil {
		c.AbortWithStatusJSON(statusOf(err), c.Error(err))
	}
}

func (p parts) echoArticle(c echo.Context) error {
	if err := p.site.serve(exchange{w: c.Response(), r: c.Request(), param: func() string { return c.Param("id") }}); err != nil {
		return echo.NewHTTPError(statusOf(err), err.Error())
	}
	return nil
}
