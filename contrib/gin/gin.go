// Package gincache puts an [httpcache.Cache] in front of gin's handlers:
//
//	router.GET("/articles/:id", gincache.Middleware(cache), article)
//	api := router.Group("/api", gincache.Middleware(cache))
//
// Middleware that comes before it runs for every request. What comes after it is
// skipped on a hit, so check credentials before it.
package gincache

import (
	"errors"
	"net/http"
	"reflect"
	"sync/atomic"
	"time"

	"github.com/gin-gonic/gin"

	"github.com/coopcache/coopcache/httpcache"
)

// Middleware answers from the cache, and runs the rest of the chain when it cannot.
//
// A handler that reports an error with [gin.Context.Error] and writes nothing
// leaves the response to earlier middleware, unless a stale copy can stand in.
// One that panics, or reports an error and aborts, after it began a successful
// response has cut that response: it is not stored, and the client sees it fail.
func Middleware(cache *httpcache.Cache) gin.HandlerFunc {
	return func(c *gin.Context) {
		outer, request := c.Writer, c.Request
		client := newClientWriter(outer)
		rest := newChain(c)
		client.streaming = &rest.flushed
		defer func() {
			c.Writer, c.Request = outer, request
			if !rest.ended {
				c.Abort() // or gin would run the rest now
			}
		}()

		err := cache.Serve(client, request, httpcache.Origin{Serve: rest.serve, Status: statusOf, Fork: rest.fork})
		switch {
		case err != nil:
			outer.WriteHeader(rest.lastStatus) // gin holds it back, so that earlier middleware can still answer
		case client.answered:
			if !client.compressing { // which may still take its field back
				outer.WriteHeaderNow()
			}
			if rest.failed && outer.Status() < http.StatusBadRequest {
				// A stale copy was sent. Middleware that reports errors would add to its body.
				c.Errors = c.Errors[:len(rest.start.Errors)]
			}
		}
	}
}

// A chain is the handlers that follow the middleware. The cache may run them more
// than once for a request, such as for a lost chunk, but never twice at a time.
type chain struct {
	c      *gin.Context
	start  *gin.Context // c as it was before they ran
	status int          // the one that gin had set by then: 200, or 404 without a route

	first      *handlerWriter
	failed     bool // the first run did
	ended      bool // it did not panic, and so left c at the end of the chain
	lastStatus int
	flushed    atomic.Bool // a handler has asked for a flush
}

func newChain(c *gin.Context) *chain {
	return &chain{c: c, start: resumable(c), status: c.Writer.Status()}
}

// resumable copies c with its place in the chain, which [gin.Context.Copy] leaves out.
func resumable(c *gin.Context) *gin.Context {
	copied := *c //nolint:govet // no one holds its lock between two handlers
	return &copied
}

// fork returns the handlers with a context that gin does not recycle. What earlier
// middleware has set may end with the request, as a transaction does, unless it is a plain value.
func (ch *chain) fork() func(http.ResponseWriter, *http.Request) error {
	c := ch.start.Copy()
	for _, value := range c.Keys {
		switch value.(type) {
		case string, bool, int, int64, time.Time:
		default:
			return nil
		}
	}
	// Copy leaves out the place in the chain, and resumable would share the client's writer and gin's buffers.
	for _, name := range []string{"handlers", "index", "sameSite"} {
		from, to := fieldOf(ch.start, name), fieldOf(c, name)
		if !from.IsValid() {
			return nil
		}
		to.Set(from)
	}
	return (&chain{c: c, start: resumable(c), status: ch.status}).serve
}

// fieldOf returns an unexported field of c so that it can be set, if this version of gin has it.
func fieldOf(c *gin.Context, name string) reflect.Value {
	field := reflect.ValueOf(c).Elem().FieldByName(name)
	if !field.IsValid() {
		return field
	}
	return reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Elem()
}

func (ch *chain) serve(w http.ResponseWriter, r *http.Request) error {
	c := ch.c
	if ch.first != nil {
		c = resumable(ch.start)
		c.Errors = nil
	}
	writer := &handlerWriter{ResponseWriter: w, c: c, status: ch.status, size: unwritten, errors: len(c.Errors), flushed: &ch.flushed}
	if ch.first == nil {
		ch.first = writer
		ch.failed = true // in case it panics
	}
	c.Writer, c.Request = writer, r
	c.Next()
	err := writer.finish()
	if ch.lastStatus = writer.status; writer == ch.first {
		ch.failed, ch.ended = err != nil || writer.status >= http.StatusBadRequest, true
	}
	return err
}

// An unanswered error stands for a handler that failed and wrote nothing. It holds the status that the handler set.
type unanswered int

func (u unanswered) Error() string {
	return "the handler failed, and set the status " + http.StatusText(int(u))
}

func statusOf(err error) int {
	if status, _ := errors.AsType[unanswered](err); status >= http.StatusBadRequest {
		return int(status)
	}
	return http.StatusInternalServerError
}
