// Package echocache puts an [httpcache.Cache] in front of echo's handlers:
//
//	e.GET("/articles/:id", article, echocache.Middleware(cache))
//	api := e.Group("/api", echocache.Middleware(cache))
//
// Middleware that comes before it runs for every request. What comes after it is
// skipped on a hit, so check credentials before it.
package echocache

import (
	"errors"
	"net/http"
	"reflect"

	"github.com/labstack/echo/v4"

	"github.com/coopcache/coopcache/httpcache"
)

// Middleware answers from the cache, and calls the next handler when it cannot.
//
// An error from a handler that wrote nothing goes on to echo, unless a stale copy
// can stand in. An error after the start of a successful response has cut that
// response: it is not stored, and the client sees it fail.
func Middleware(cache *httpcache.Cache) echo.MiddlewareFunc {
	return func(next echo.HandlerFunc) echo.HandlerFunc {
		return func(c echo.Context) error {
			request, response := c.Request(), c.Response()
			defer func() {
				c.SetRequest(request)
				c.SetResponse(response)
			}()

			rest := &chain{c: c, next: next}
			err := cache.Serve(clientWriter{response}, request, httpcache.Origin{Serve: rest.serve, Status: statusOf, Fork: rest.fork})
			if err == nil && response.Status >= http.StatusBadRequest {
				return rest.answered
			}
			return err
		}
	}
}

// A chain is the handlers that follow the middleware.
type chain struct {
	c        echo.Context
	next     echo.HandlerFunc
	answered error // one that came with a whole response, for earlier middleware to log
}

func (ch *chain) serve(w http.ResponseWriter, r *http.Request) error {
	inner := branchOf(ch.c, w, r)
	err := ch.next(inner)
	switch written := inner.Response(); {
	case !written.Committed:
		return err
	case written.Status >= http.StatusMultipleChoices:
		ch.answered = err
		return nil
	}
	if b, ok := inner.(*branch); ok && err == nil {
		err = b.lateError
	}
	if err != nil && r.Context().Err() == nil {
		ch.c.Logger().Error(err) // the cache ends the response with a panic, so echo never sees this
	}
	return err
}

// fork returns the handlers with a context that echo does not recycle. What earlier
// middleware has set may end with the request, as a transaction does, so there must be nothing.
func (ch *chain) fork() func(http.ResponseWriter, *http.Request) error {
	own, ok := copyOf(ch.c, nil, nil)
	if !ok {
		return nil
	}
	if values := reflect.Indirect(reflect.ValueOf(ch.c)).FieldByName("store"); values.Kind() != reflect.Map || values.Len() > 0 {
		return nil
	}
	return (&chain{c: own, next: ch.next}).serve
}

func statusOf(err error) int {
	if e, ok := errors.AsType[*echo.HTTPError](err); ok {
		return e.Code
	}
	return http.StatusInternalServerError
}

// A clientWriter keeps a 1xx from [echo.Response], which would take it for the final status.
type clientWriter struct{ *echo.Response }

func (w clientWriter) WriteHeader(status int) {
	if status < http.StatusOK && status != http.StatusSwitchingProtocols {
		w.Writer.WriteHeader(status)
	} else {
		w.Response.WriteHeader(status)
	}
}
