package frameworks

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path"
	"strings"
	"sync"
	"sync/atomic"
)

// A site is the application behind every wiring. It has one route, /articles/{id},
// and each test says what its own articles do.
type site struct {
	articles sync.Map // of *article, by ID
	lastID   atomic.Int64
}

type article struct {
	id      string
	serve   func(exchange) error
	fetches atomic.Int64
}

// An exchange is a request as some framework gives it to a handler.
type exchange struct {
	w http.ResponseWriter
	r *http.Request

	// param asks the router for the ID. From a recycled context it gets another request's.
	param func() string

	// stream calls step, and flushes, until step returns false.
	stream func(step func(io.Writer) bool)
}

// A failure is an error from a handler that has written nothing. The framework answers with its status.
type failure int

func (f failure) Error() string { return fmt.Sprint("failure ", int(f)) }

func statusOf(err error) int {
	f, _ := errors.AsType[failure](err)
	return cmp.Or(int(f), http.StatusInternalServerError)
}

func (s *site) add(serve func(exchange) error) *article {
	a := &article{id: fmt.Sprint("n", s.lastID.Add(1)), serve: serve}
	s.articles.Store(a.id, a)
	return a
}

func (s *site) serve(x exchange) error {
	found, ok := s.articles.Load(path.Base(x.r.URL.Path))
	if !ok {
		return failure(http.StatusGone)
	}
	if x.stream == nil {
		x.stream = func(step func(io.Writer) bool) {
			for more := true; more; {
				more = step(x.w)
				x.flush()
			}
		}
	}
	a := found.(*article)
	a.fetches.Add(1)
	return a.serve(x)
}

// handler returns the site as a plain handler, for a router that has the ID in param.
func (s *site) handler(param func(*http.Request, string) string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := s.serve(exchange{w: w, r: r, param: func() string { return param(r, "id") }}); err != nil {
			http.Error(w, err.Error(), statusOf(err))
		}
	}
}

func (x exchange) set(pairs ...string) {
	for i := 0; i < len(pairs); i += 2 {
		x.w.Header().Set(pairs[i], pairs[i+1])
	}
}

func (x exchange) flush() { _ = http.NewResponseController(x.w).Flush() } // a write reports a broken connection

func (x exchange) write(body string) error {
	_, _ = io.WriteString(x.w, body) // the client's side judges what arrived
	return nil
}

// await returns false if the request ends first.
func (x exchange) await(signal <-chan struct{}) bool {
	select {
	case <-signal:
		return true
	case <-x.r.Context().Done():
		return false
	}
}

// The sizes of a body that is stored with its header, and of one in chunks.
const small, large = 200, 300_000

var filler = strings.Repeat("the quick brown fox jumps over the lazy dog\n", 50)

// text returns a body that names its article, edition and offset every few kilobytes.
func text(id string, edition int64, size int) string {
	var b strings.Builder
	for b.Len() < size {
		fmt.Fprintf(&b, "%s, edition %d, byte %d\n", id, edition, b.Len())
		b.WriteString(filler)
	}
	return b.String()[:size]
}
