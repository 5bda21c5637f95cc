package echocache

import (
	"bytes"
	"net/http"
	"reflect"

	"github.com/labstack/echo/v4"
)

// A branch is the context of the handlers after the cache. It shares the values of
// the request's own context, but not its request and response: while the handlers
// write to the cache, hooks of earlier middleware must still find the client's.
type branch struct {
	echo.Context
	trunk     echo.Context
	lateError error // given to Error after the header was sent, as Recover does
}

// branchOf returns a context for c's handlers that writes to w.
func branchOf(c echo.Context, w http.ResponseWriter, r *http.Request) echo.Context {
	own, ok := copyOf(c, w, r)
	if ok {
		return &branch{Context: own, trunk: c}
	}
	c.SetRequest(r)
	c.SetResponse(own.Response())
	return c
}

// copyOf returns a new context with c's route. It reports false if the handlers need c itself:
// earlier middleware has made it of a type of its own, or the router comes later, as it does after Pre.
func copyOf(c echo.Context, w http.ResponseWriter, r *http.Request) (echo.Context, bool) {
	own := c.Echo().NewContext(r, w)
	own.Response().Status = http.StatusOK
	if _, nested := c.(*branch); !nested && reflect.TypeOf(c) != reflect.TypeOf(own) || c.Path() == "" {
		return own, false
	}
	own.SetPath(c.Path())
	own.SetParamNames(c.ParamNames()...)
	own.SetParamValues(c.ParamValues()...)
	own.SetHandler(c.Handler())
	own.SetLogger(c.Logger())
	return own, true
}

func (b *branch) Get(key string) any        { return b.trunk.Get(key) }
func (b *branch) Set(key string, value any) { b.trunk.Set(key, value) }

// Bind, Render and Error hand the context on, which must be b for its values to be found.

func (b *branch) Bind(target any) error { return b.Echo().Binder.Bind(target, b) }

func (b *branch) Render(status int, name string, data any) error {
	if b.Echo().Renderer == nil {
		return echo.ErrRendererNotRegistered
	}
	var page bytes.Buffer
	if err := b.Echo().Renderer.Render(&page, name, data, b); err != nil {
		return err
	}
	return b.HTMLBlob(status, page.Bytes())
}

func (b *branch) Error(err error) {
	if b.Response().Committed {
		b.lateError = err
	}
	b.Echo().HTTPErrorHandler(err, b)
}
