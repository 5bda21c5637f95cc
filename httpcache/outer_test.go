package httpcache_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/httpcache"
)

// slowAfterFirst is a page that is always stale, and takes a minute to revalidate.
func slowAfterFirst() http.HandlerFunc {
	slow, page := make(chan struct{}, 1), numbered(alwaysRefreshing)
	return func(w http.ResponseWriter, r *http.Request) {
		select {
		case slow <- struct{}{}:
		case <-time.After(time.Minute):
		case <-r.Context().Done():
			return
		}
		page(w, r)
	}
}

func TestStaleResponseGetsThroughATimeoutHandler(t *testing.T) {
	for _, routed := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			h := newCache(t, httpcache.Config{}).Handler(slowAfterFirst())
			if routed {
				h = new(recycler).wrap(h)
			}
			h = http.TimeoutHandler(h, time.Second, "too slow")
			view(h, pageURL)
			start := time.Now()
			wantBody(t, view(h, pageURL), "1")
			wantEqual(t, "at once", time.Since(start) == 0, !routed)
		})
	}
}

// A strictWriter panics, as echo's does, when it is flushed over a writer that cannot be.
type strictWriter struct{ http.ResponseWriter }

func (w strictWriter) Flush()                      { w.ResponseWriter.(http.Flusher).Flush() }
func (w strictWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func TestWriterThatCannotFlushIsNotFlushed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := new(recycler).wrap(newCache(t, httpcache.Config{}).Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			setFields(w.Header(), alwaysRefreshing, "Content-Type: text/plain")
			fmt.Fprint(w, "slow")
			time.Sleep(time.Second)
		})))
		for range 2 {
			w := httptest.NewRecorder()
			h.ServeHTTP(strictWriter{struct{ http.ResponseWriter }{w}}, httptest.NewRequest(http.MethodGet, pageURL, nil))
			wantEqual(t, "body", w.Body.String(), "slow")
		}
	})
}

func TestRecoveryAnswersThroughTheHandlersWriter(t *testing.T) { // as echo's does under WrapMiddleware
	var inner http.ResponseWriter
	h := newCache(t, httpcache.Config{}).Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		inner = w
		panic("bug")
	}))
	w := httptest.NewRecorder()
	panicOf(func() { h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, pageURL, nil)) })
	http.Error(inner, "sorry", http.StatusInternalServerError)
	wantEqual(t, "answer", fmt.Sprint(w.Code, w.Body), "500 sorry\n")
}

func TestRevalidationThatReturnsAClientErrorEndsTheStaleCopy(t *testing.T) {
	for status, wantCopy := range map[statusError]bool{403: false, 404: false, 502: true} {
		c, page := newCache(t, httpcache.Config{}), numbered(alwaysRefreshing)
		var fail error
		try := func() error {
			return c.Serve(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, pageURL, nil), httpcache.Origin{
				Status: func(error) int { return int(status) },
				Serve: func(w http.ResponseWriter, r *http.Request) error {
					if fail == nil {
						page(w, r)
					}
					return fail
				},
			})
		}
		wantEqual(t, "fresh", try(), nil)
		fail = status
		wantEqual(t, "stale", try(), nil)
		wantEqual(t, "a copy after "+status.Error(), !errors.Is(try(), status), wantCopy)
	}
}
