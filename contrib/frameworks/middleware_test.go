package frameworks

import (
	"compress/gzip"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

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

// inOrder returns middleware for CORS, and then the cache and a compressor either way round.
func inOrder[M any](cacheFirst bool, cors, cache, compress M) []M {
	if cacheFirst {
		return []M{cors, cache, compress}
	}
	return []M{cors, compress, cache}
}

func allowOrigin(h http.Header, r *http.Request) {
	h.Add("Access-Control-Allow-Origin", r.Header.Get("Origin"))
}

var withMiddleware = map[string]func(p parts, cacheFirst bool) http.Handler{
	"chi": func(p parts, cacheFirst bool) http.Handler {
		cors := func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { allowOrigin(w.Header(), r); next.ServeHTTP(w, r) })
		}
		router := chi.NewRouter()
		router.Use(inOrder(cacheFirst, cors, p.cache.Handler, chimiddleware.Compress(gzip.BestSpeed))...)
		router.Handle("/articles/{id}", p.site.handler(chi.URLParam))
		return router
	},
	"gin": func(p parts, cacheFirst bool) http.Handler {
		cors := func(c *gin.Context) { allowOrigin(c.Writer.Header(), c.Request) }
		router := gin.New()
		router.Use(inOrder(cacheFirst, cors, gincache.Middleware(p.cache), gingzip.Gzip(gzip.BestSpeed))...)
		router.Any("/articles/:id", p.ginArticle)
		return router
	},
	"echo": func(p parts, cacheFirst bool) http.Handler {
		cors := middleware.CORSWithConfig(middleware.CORSConfig{AllowOrigins: []string{"https://a.test", "https://b.test"}})
		e := echo.New()
		e.Use(inOrder(cacheFirst, cors, echocache.Middleware(p.cache), middleware.Gzip())...)
		e.Any("/articles/:id", p.echoArticle)
		return e
	},
}

func TestEachClientGetsItsOwnEncodingAndCORSField(t *testing.T) {
	for name, wire := range withMiddleware {
		for order, cacheFirst := range map[string]bool{"cache-then-gzip": true, "gzip-then-cache": false} {
			t.Run(name+"/"+order, func(t *testing.T) {
				err := withCache(func(cache *httpcache.Cache) {
					s := &suite{site: new(site)}
					s.entrance = http1.open(t, s.site, wire(parts{t, cache, s.site}, cacheFirst))
					for _, size := range []int{small, large} {
						encodingsAndOrigins(visit{t, s, t.Context()}, size)
					}
				})
				if err != nil {
					t.Fatal(err)
				}
			})
		}
	}
}

func encodingsAndOrigins(v visit, size int) {
	a := v.site.add(file(new(atomic.Int64), size))
	for round, origin := range []string{"https://a.test", "https://b.test"} {
		for _, encoding := range []string{"gzip", "identity"} {
			got := v.ask(http.MethodGet, v.url(a), "Origin", origin, "Accept-Encoding", encoding)
			compressed := got.header.Get("Content-Encoding") == "gzip"
			if compressed && got.err == nil {
				got.body, got.err = gunzip(got.body)
			}
			if got.err != nil || got.body != text(a.id, 0, size) || compressed != (encoding == "gzip") || round > 0 && !got.hit() ||
				!slices.Equal(got.header["Access-Control-Allow-Origin"], []string{origin}) {
				v.Errorf("%s asked for %s, and got %v and %v", origin, encoding, got, got.header)
			}
		}
	}
}

func gunzip(compressed string) (string, error) {
	r, err := gzip.NewReader(strings.NewReader(compressed))
	if err != nil {
		return "", err
	}
	plain, err := io.ReadAll(r)
	return string(plain), err
}
