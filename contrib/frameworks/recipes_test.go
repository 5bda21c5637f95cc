package frameworks

import (
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/elazarl/goproxy"
	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	"github.com/labstack/echo/v4"
	"github.com/labstack/echo/v4/middleware"
	"github.com/quic-go/quic-go/http3"
	"github.com/vulcand/oxy/v2/forward"
	"github.com/vulcand/oxy/v2/roundrobin"

	echocache "github.com/coopcache/coopcache/contrib/echo"
	gincache "github.com/coopcache/coopcache/contrib/gin"
	"github.com/coopcache/coopcache/httpcache"
)

// recipes returns the page's blocks of code in a language.
func recipes(t *testing.T, language string) (blocks []string) {
	page, err := os.ReadFile("../../docs/recipes.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, m := range regexp.MustCompile("(?s)```"+language+"\r?\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		blocks = append(blocks, m[1])
	}
	if len(blocks) == 0 {
		t.Fatalf("the page has no %s", language)
	}
	return blocks
}

func TestEveryRecipeOnThePageIsInThisFile(t *testing.T) {
	source, err := os.ReadFile("recipes_test.go")
	if err != nil {
		t.Fatal(err)
	}
	words := func(code string) string { return strings.Join(strings.Fields(code), " ") }
	for _, block := range recipes(t, "go") {
		if !strings.Contains(words(string(source)), words(block)) {
			t.Errorf("no test compiles or runs this:\n%s", block)
		}
	}
}

// withCache is the start of every recipe.
func withCache(use func(*httpcache.Cache)) error {
	cache, err := httpcache.New(httpcache.Config{})
	if err != nil {
		return err
	}
	defer cache.Close()
	use(cache)
	return nil
}

func muxRecipe(cache *httpcache.Cache, article http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/articles/{id}", cache.Handler(article))
	return mux
}

func reverseProxyRecipe(cache *httpcache.Cache, backend *url.URL) http.Handler {
	proxy := &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(backend)
		r.SetXForwarded()
	}}
	handler := cache.Handler(proxy)
	return handler
}

func chiRecipe(cache *httpcache.Cache, article http.Handler) http.Handler {
	router := chi.NewRouter()
	router.With(cache.Handler).Handle("/articles/{id}", article)
	return router
}

func ginRecipe(cache *httpcache.Cache, article gin.HandlerFunc) http.Handler {
	router := gin.Default()
	router.Any("/articles/:id", gincache.Middleware(cache), article)
	return router
}

func echoRecipe(cache *httpcache.Cache, article echo.HandlerFunc) *echo.Echo {
	e := echo.New()
	e.Use(middleware.Recover())
	e.Any("/articles/:id", article, echocache.Middleware(cache))
	return e
}

func oxyRecipe(cache *httpcache.Cache, backends []*url.URL) (http.Handler, error) {
	balancer, err := roundrobin.New(forward.New(true))
	if err != nil {
		return nil, err
	}
	for _, backend := range backends {
		if err := balancer.UpsertServer(backend); err != nil {
			return nil, err
		}
	}
	handler := cache.Handler(balancer)
	return handler, nil
}

func goproxyRecipe(cache *httpcache.Cache) http.Handler {
	proxy := goproxy.NewProxyHttpServer()
	handler := cache.Handler(proxy)
	return handler
}

func quicRecipe(cache *httpcache.Cache, addr string, mux http.Handler) *http3.Server {
	server := &http3.Server{Addr: addr, Handler: cache.Handler(mux)}
	return server
}
