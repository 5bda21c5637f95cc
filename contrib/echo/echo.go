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

			var answered error // one that came with a whole response, for earlier middleware to log
			serve := func(w http.ResponseWriter, r *http.Request) error {
				inner := branchOf(c, w, r)
				err := next(inner)
				switch written := inner.Response(); {
				case !written.Committed:
					return err
				case written.Status >= http.StatusMultipleChoices:
					answered = err
					return nil
				}
				if b, ok := inner.(*branch); ok && err == nil {
					err = b.lateError
				}
				if err != nil && r.Context().Err() == nil {
					c.Logger().Error(err) // the cache ends the response with a panic, so echo never sees this
				}
				return err
			}
			err := cache.Serve(clientWriter{response}, request, httpcache.Origin{Serve: serve, Status: statusOf})
			if err == nil && response.Status >= http.StatusBadRequest {
				return answered
			}
			return err
		}
	}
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
