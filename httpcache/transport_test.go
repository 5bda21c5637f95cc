package httpcache_test

import (
	"context"
	"io"
	"math"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/coopcache/coopcache/httpcache"
)

// answering is an origin that gives each request a 200 with one field.
func answering(field string, length int64, body func() io.ReadCloser) roundTripFunc {
	return func(*http.Request) (*http.Response, error) {
		resp := &http.Response{StatusCode: http.StatusOK, Header: http.Header{}, ContentLength: length, Body: body()}
		setFields(resp.Header, field)
		return resp, nil
	}
}

func shortBody() io.ReadCloser { return io.NopCloser(strings.NewReader("whole")) }

type panickyReader struct{}

func (panickyReader) Read([]byte) (int, error) { panic("boom") }

func TestPanicOfABodyReachesItsCaller(t *testing.T) {
	body := func() io.ReadCloser { return io.NopCloser(panickyReader{}) }
	rt := newCache(t, httpcache.Config{}).Transport(answering(cacheable, -1, body))
	for range 2 {
		wantEqual(t, "panic", panicOf(func() { exchange(rt, newRequest(t.Context(), http.MethodGet, pageURL)) }), "boom")
	}
}

// net/http frees such a response without a Close, so callers get away with leaving it out.
func TestFinishedPrivateResponseIsFreedWithoutClose(t *testing.T) {
	type key struct{}
	for name, c := range map[string]struct {
		body   func() io.ReadCloser
		finish func(body io.Reader, cancel func())
	}{
		"read":      {shortBody, func(body io.Reader, _ func()) { _, _ = io.ReadAll(body) }},
		"cancelled": {shortBody, func(_ io.Reader, cancel func()) { cancel() }},
		"empty":     {func() io.ReadCloser { return http.NoBody }, func(io.Reader, func()) {}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				rt := newCache(t, httpcache.Config{}).Transport(answering("Cache-Control: no-store", -1, c.body))
				value := new([64]byte)
				held := weak.Make(value)
				ctx, cancel := context.WithCancel(context.WithValue(context.Background(), key{}, value))
				resp, err := rt.RoundTrip(newRequest(ctx, http.MethodGet, pageURL)) //nolint:bodyclose // as such a caller does
				if err != nil {
					t.Fatal(err)
				}
				c.finish(resp.Body, cancel)
				time.Sleep(time.Hour) // of the bubble's clock; a stopped timer may keep its function until it is due
				runtime.GC()
				wantEqual(t, "the request's context is kept", held.Value() != nil, false)
			})
		})
	}
}

func TestFinishedSharedResponseIsFreedWithoutClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rt := newCache(t, httpcache.Config{}).Transport(answering(cacheable, -1, shortBody))
		resp, err := rt.RoundTrip(newRequest(t.Context(), http.MethodGet, pageURL)) //nolint:bodyclose // as such a caller does
		if err != nil {
			t.Fatal(err)
		}
		held := weak.Make(resp)
		_, _ = io.ReadAll(resp.Body)
		time.Sleep(time.Hour)
		runtime.GC()
		wantEqual(t, "the request's context keeps the response", held.Value() != nil, false) //nolint:bodyclose // the same response
	})
}

func TestLongestContentLengthMakesARecordThatCanBeRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, httpcache.Config{})
		body, _ := io.Pipe()
		rt := c.Transport(answering(cacheable, math.MaxInt64, func() io.ReadCloser { return body }))
		resp, err := rt.RoundTrip(newRequest(t.Context(), http.MethodGet, pageURL))
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		synctest.Wait()
		wantEqual(t, "hit", exchange(rt, newRequest(t.Context(), http.MethodHead, pageURL, "Cache-Control: only-if-cached")).hit(), true)
		wantEqual(t, "store errors", c.Stats().StoreErrors, 0)
	})
}
