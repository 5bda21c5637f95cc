package gincache_test

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"

	"github.com/gin-gonic/gin"

	gincache "github.com/coopcache/coopcache/contrib/gin"
	"github.com/coopcache/coopcache/httpcache"
)

var errBroken = errors.New("broken")

// reportErrors is the usual way to answer for gin's handlers that fail.
func reportErrors(c *gin.Context) {
	if c.Next(); len(c.Errors) > 0 {
		c.String(http.StatusTeapot, "reported: %v", c.Errors.Last())
	}
}

func cached(t *testing.T) gin.HandlerFunc {
	cache, err := httpcache.New(httpcache.Config{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { cache.Close() })
	return gincache.Middleware(cache)
}

// serve returns a function that asks a server with these handlers, and gives the status and body, or "cut".
func serve(t *testing.T, handlers ...gin.HandlerFunc) func(method, path string) string {
	gin.SetMode(gin.ReleaseMode)
	router := gin.New()
	router.Use(handlers[:len(handlers)-1]...)
	router.Any("/page", handlers[len(handlers)-1])
	server := httptest.NewServer(router)
	t.Cleanup(server.Close)
	return func(method, path string) string {
		req, _ := http.NewRequest(method, server.URL+path, nil)
		resp, err := server.Client().Do(req)
		if err != nil {
			return "cut"
		}
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		if err != nil {
			return "cut"
		}
		return fmt.Sprint(resp.StatusCode, " ", resp.Header.Get("Retry-After"), string(body))
	}
}

func TestResponsesAreThoseOfGinAlone(t *testing.T) {
	for name, handler := range map[string]gin.HandlerFunc{
		"nothing":            func(*gin.Context) {},
		"a status alone":     func(c *gin.Context) { c.Status(http.StatusNoContent) },
		"an error's status":  func(c *gin.Context) { c.Header("Retry-After", "7"); c.Status(http.StatusServiceUnavailable) },
		"a changed status":   func(c *gin.Context) { c.Status(http.StatusNotFound); c.String(http.StatusCreated, "made") },
		"an error alone":     func(c *gin.Context) { _ = c.Error(errBroken) },
		"AbortWithError":     func(c *gin.Context) { _ = c.AbortWithError(http.StatusForbidden, errBroken) },
		"JSON that fails":    func(c *gin.Context) { c.JSON(http.StatusOK, func() {}) },
		"a panic":            func(*gin.Context) { panic("no luck") },
		"the writer's state": func(c *gin.Context) { c.String(http.StatusOK, "a"); fmt.Fprint(c.Writer, c.Writer.Size()) },
	} {
		t.Run(name, func(t *testing.T) {
			recovery := gin.RecoveryWithWriter(io.Discard)
			alone, with := serve(t, recovery, reportErrors, handler), serve(t, recovery, reportErrors, cached(t), handler)
			for _, method := range []string{"GET", "GET", "HEAD", "POST"} {
				for _, path := range []string{"/page", "/no-route"} {
					if got, want := with(method, path), alone(method, path); got != want {
						t.Errorf("%s %s gave %q, want %q", method, path, got, want)
					}
				}
			}
		})
	}
}

func TestBodyThatFailsIsCutAndNotStored(t *testing.T) {
	half := func(c *gin.Context) { c.String(http.StatusOK, "half"); c.Writer.Flush() }
	for name, fail := range map[string]gin.HandlerFunc{
		"an abort": func(c *gin.Context) { half(c); panic(http.ErrAbortHandler) },
		"a panic":  func(c *gin.Context) { half(c); panic("no luck") },
		"a reader": func(c *gin.Context) {
			c.DataFromReader(http.StatusOK, -1, "text/plain", io.MultiReader(strings.NewReader("half"), iotest.ErrReader(errBroken)), nil)
		},
	} {
		recovery := gin.RecoveryWithWriter(io.Discard)
		for place, chain := range map[string][]gin.HandlerFunc{"before": {recovery, cached(t)}, "after": {recovery, cached(t), recovery}} {
			t.Run(name+" with Recovery "+place, func(t *testing.T) {
				var mended atomic.Bool
				ask := serve(t, append(chain, func(c *gin.Context) {
					if c.Header("Cache-Control", "max-age=60"); mended.Load() {
						c.String(http.StatusOK, "whole")
					} else {
						fail(c)
					}
				})...)
				first := ask("GET", "/page")
				if mended.Store(true); first != "cut" || ask("GET", "/page") != "200 whole" {
					t.Errorf("got %q, and then %q", first, ask("GET", "/page"))
				}
			})
		}
	}
}

func TestStaleCopyHidesAFailureFromEarlierMiddleware(t *testing.T) {
	for _, directive := range []string{"stale-if-error", "stale-while-revalidate"} {
		for name, fail := range map[string]gin.HandlerFunc{
			"an error alone": func(c *gin.Context) { _ = c.Error(errBroken) },
			"AbortWithError": func(c *gin.Context) { _ = c.AbortWithError(http.StatusBadGateway, errBroken) },
		} {
			var calls, reported atomic.Int32
			count := func(c *gin.Context) { c.Next(); reported.Add(int32(len(c.Errors))) }
			ask := serve(t, count, cached(t), func(c *gin.Context) {
				if calls.Add(1) > 1 {
					fail(c)
					return
				}
				c.Header("Cache-Control", "max-age=1, "+directive+"=600")
				c.Header("Age", "2")
				c.String(http.StatusOK, "old")
			})
			for range 3 {
				if got := ask("GET", "/page"); got != "200 old" || reported.Load() > 0 {
					t.Errorf("%s, %s: got %q, and %d errors", directive, name, got, reported.Load())
				}
			}
		}
	}
}

// A 304 with another ETag makes the cache ask again, within one request.
func TestChainEndsAtAPanicThatAStaleCopyHides(t *testing.T) {
	var calls atomic.Int64
	check := func(*gin.Context) {
		if calls.Add(1) > 1 {
			panic("no luck")
		}
	}
	var pages atomic.Int64
	ask := serve(t, cached(t), check, func(c *gin.Context) {
		c.Header("Cache-Control", "max-age=0, stale-if-error=600")
		c.String(http.StatusOK, "page %d", pages.Add(1))
	})
	for range 3 {
		if got := ask(http.MethodGet, "/page"); got != "200 page 1" || pages.Load() != 1 {
			t.Fatalf("got %q after %d runs of the handler; want the stale copy after one", got, pages.Load())
		}
	}
}

func TestChainCanRunTwiceForARequest(t *testing.T) {
	var calls atomic.Int32
	ask := serve(t, func(c *gin.Context) { c.Set("outer", "a") }, cached(t), func(c *gin.Context) { c.Set("inner", "b") }, func(c *gin.Context) {
		c.Header("Cache-Control", "no-cache")
		if c.Header("ETag", fmt.Sprintf(`"%d"`, calls.Add(1))); c.GetHeader("If-None-Match") != "" {
			c.Status(http.StatusNotModified)
			return
		}
		c.String(http.StatusOK, "%s%s%d", c.GetString("outer"), c.GetString("inner"), calls.Load())
	})
	if first, second := ask("GET", "/page"), ask("GET", "/page"); first != "200 ab1" || second != "200 ab3" {
		t.Errorf("got %q and %q", first, second)
	}
}

func TestEarlierMiddlewareSeesWhatTheHandlerDid(t *testing.T) {
	seen := make(chan string, 2)
	logger := func(c *gin.Context) {
		c.Next()
		seen <- fmt.Sprint(c.Writer.Status(), c.Writer.Size(), c.GetBool("ran"), c.IsAborted())
	}
	ask := serve(t, logger, cached(t), func(c *gin.Context) {
		c.Set("ran", true)
		c.Header("Cache-Control", "max-age=60")
		c.String(http.StatusNotFound, "gone")
	})
	for _, want := range []string{"404 4 true false", "404 4 false true"} {
		ask("GET", "/page")
		if got := <-seen; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
