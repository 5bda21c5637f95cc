package echocache_test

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

	"github.com/labstack/echo/v4"
	"github.com/labstack/echo/v4/middleware"

	echocache "github.com/coopcache/coopcache/contrib/echo"
	"github.com/coopcache/coopcache/httpcache"
)

var errBroken = errors.New("broken")

func cached(t *testing.T) echo.MiddlewareFunc {
	cache, err := httpcache.New(httpcache.Config{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { cache.Close() })
	return echocache.Middleware(cache)
}

type userRenderer struct{}

func (userRenderer) Render(w io.Writer, name string, _ any, c echo.Context) error {
	_, err := fmt.Fprint(w, name, " for ", c.Get("user"))
	return err
}

// serve returns a function that asks a server with this handler, and gives the status, X-Note and body, or "cut".
func serve(t *testing.T, handler echo.HandlerFunc, chain ...echo.MiddlewareFunc) func(method, path string) string {
	e := echo.New()
	e.Logger.SetOutput(io.Discard)
	e.Renderer = userRenderer{}
	e.Use(chain...)
	e.Any("/page/:id", handler)
	server := httptest.NewServer(e)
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
		return fmt.Sprint(resp.StatusCode, " ", resp.Header.Get("X-Note"), string(body))
	}
}

func before(f func(echo.Context) echo.Context) echo.MiddlewareFunc {
	return func(next echo.HandlerFunc) echo.HandlerFunc {
		return func(c echo.Context) error { return next(f(c)) }
	}
}

func TestResponsesAreThoseOfEchoAlone(t *testing.T) {
	for name, handler := range map[string]echo.HandlerFunc{
		"nothing":        func(echo.Context) error { return nil },
		"a status alone": func(c echo.Context) error { return c.NoContent(http.StatusNoContent) },
		"an HTTP error":  func(c echo.Context) error { c.Response().Header().Set("X-Note", "7"); return echo.ErrForbidden },
		"a plain error":  func(echo.Context) error { return errBroken },
		"Error":          func(c echo.Context) error { c.Error(echo.ErrGone); return echo.ErrGone },
		"a panic":        func(echo.Context) error { panic("no luck") },
		"Render":         func(c echo.Context) error { return c.Render(http.StatusOK, c.Path()+c.Param("id"), nil) },
		"early hints": func(c echo.Context) error {
			c.Response().Writer.WriteHeader(http.StatusEarlyHints)
			return c.String(http.StatusNotFound, "gone")
		},
		"Bind": func(c echo.Context) error {
			var in struct {
				ID int `param:"id"`
			}
			return errors.Join(c.Bind(&in), c.JSON(http.StatusOK, in))
		},
	} {
		t.Run(name, func(t *testing.T) {
			signIn := before(func(c echo.Context) echo.Context { c.Set("user", "guest"); return c })
			alone, with := serve(t, handler, middleware.Recover(), signIn), serve(t, handler, middleware.Recover(), signIn, cached(t))
			for _, method := range []string{"GET", "GET", "HEAD", "POST"} {
				for _, path := range []string{"/page/1", "/no-route"} {
					if got, want := with(method, path), alone(method, path); got != want {
						t.Errorf("%s %s gave %q, want %q", method, path, got, want)
					}
				}
			}
		})
	}
}

func TestBodyThatFailsIsCutAndNotStored(t *testing.T) {
	half := func(c echo.Context) { _ = c.String(http.StatusOK, "half"); c.Response().Flush() }
	for name, fail := range map[string]echo.HandlerFunc{
		"an abort": func(c echo.Context) error { half(c); panic(http.ErrAbortHandler) },
		"a panic":  func(c echo.Context) error { half(c); panic("no luck") },
		"a reader": func(c echo.Context) error {
			return c.Stream(http.StatusOK, "text/plain", io.MultiReader(strings.NewReader("half"), iotest.ErrReader(errBroken)))
		},
	} {
		for place, chain := range map[string][]echo.MiddlewareFunc{"before": {middleware.Recover(), cached(t)}, "after": {cached(t), middleware.Recover()}} {
			t.Run(name+" with Recover "+place, func(t *testing.T) {
				var mended atomic.Bool
				ask := serve(t, func(c echo.Context) error {
					if c.Response().Header().Set("Cache-Control", "max-age=60"); mended.Load() {
						return c.String(http.StatusOK, "whole")
					}
					return fail(c)
				}, chain...)
				first := ask("GET", "/page/1")
				if mended.Store(true); first != "cut" || ask("GET", "/page/1") != "200 whole" {
					t.Errorf("got %q, and then %q", first, ask("GET", "/page/1"))
				}
			})
		}
	}
}

func TestStaleCopyStandsInForAServerErrorAlone(t *testing.T) {
	for failure, want := range map[error]string{errBroken: "200 old", echo.ErrBadGateway: "200 old", echo.ErrForbidden: "403 {\"message\":\"Forbidden\"}\n"} {
		var calls atomic.Int32
		ask := serve(t, func(c echo.Context) error {
			if calls.Add(1) > 1 {
				return failure
			}
			c.Response().Header().Set("Cache-Control", "max-age=1, stale-if-error=600")
			c.Response().Header().Set("Age", "2")
			return c.String(http.StatusOK, "old")
		}, cached(t))
		ask("GET", "/page/1")
		if got := ask("GET", "/page/1"); got != want {
			t.Errorf("%v gave %q, want %q", failure, got, want)
		}
	}
}

// Session middleware sets its cookie in this way.
func TestHookOfEarlierMiddlewareReachesEachClientAndIsNotStored(t *testing.T) {
	var visits, calls atomic.Int32
	hook := before(func(c echo.Context) echo.Context {
		c.Response().Before(func() { c.Response().Header().Set("X-Note", fmt.Sprint("visit ", visits.Add(1))) })
		return c
	})
	ask := serve(t, func(c echo.Context) error {
		c.Response().Header().Set("Cache-Control", "max-age=60")
		return c.String(http.StatusOK, fmt.Sprint(", call ", calls.Add(1)))
	}, hook, cached(t))
	for _, want := range []string{"200 visit 1, call 1", "200 visit 2, call 1"} {
		if got := ask("GET", "/page/1"); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestCustomContextReachesTheHandler(t *testing.T) {
	type custom struct {
		echo.Context
		greeting string
	}
	ask := serve(t, func(c echo.Context) error {
		if c.Param("id") == "locked" {
			return echo.ErrForbidden
		}
		return c.String(http.StatusOK, c.(*custom).greeting)
	}, before(func(c echo.Context) echo.Context { return &custom{c, "hello"} }), cached(t))
	if page, locked := ask("GET", "/page/1"), ask("GET", "/page/locked"); page != "200 hello" || !strings.HasPrefix(locked, "403 ") {
		t.Errorf("got %q and %q", page, locked)
	}
}
