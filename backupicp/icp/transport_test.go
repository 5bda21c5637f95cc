package icp

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vclock"
)

func TestProxyCredentialsDoNotReachASibling(t *testing.T) {
	c := startClient(t, ClientConfig{Timeout: time.Hour, Siblings: []Sibling{fakeSibling(t, replies(OpHit), func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Header["Proxy-Authorization"])
	})}})
	if got, err := ask(c, http.MethodGet, "http://example.com/", "Proxy-Authorization", "Basic eA=="); got != "[]" {
		t.Errorf("the sibling got %q, %v", got, err)
	}
}

func TestRequestThatCannotBeSentIsNotHeldAgainstASibling(t *testing.T) {
	c := startClient(t, ClientConfig{Timeout: time.Hour, Siblings: []Sibling{fakeSibling(t, replies(OpHit), echo)}})
	if got, err := ask(c, http.MethodGet, "http://example.com/", "X", "a\nb"); got != "origin" || c.Stats().SiblingsDown != 0 {
		t.Errorf("got %q, %v, and %+v", got, err, c.Stats())
	}
	if _, err := c.Transport(nil).RoundTrip(new(http.Request)); err == nil { //nolint:bodyclose // there is no response
		t.Error("a request with no URL succeeded")
	}
}

// A lateClock runs the timers of one duration at the moment that they are stopped.
type lateClock struct {
	coopcache.SystemClock
	d time.Duration
}

type lateTimer func()

func (f lateTimer) Stop() bool { f(); return false }

func (c lateClock) AfterFunc(d time.Duration, f func()) coopcache.Timer {
	if d == c.d {
		return lateTimer(f)
	}
	return c.SystemClock.AfterFunc(d, f)
}

func TestHeaderThatComesAsTimeRunsOutIsAFalseHit(t *testing.T) {
	c := startClient(t, ClientConfig{Timeout: time.Hour, FetchTimeout: time.Second, Clock: lateClock{d: time.Second}, Siblings: []Sibling{
		fakeSibling(t, replies(OpHit), func(w http.ResponseWriter, r *http.Request) {
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		}),
	}})
	wantFromOrigin(t, c)
}

type closingOrigin struct {
	fixedOrigin
	closed bool
}

func (o *closingOrigin) CloseIdleConnections() { o.closed = true }

func TestCloseIdleConnectionsReachesTheNextTransport(t *testing.T) {
	c, origin := startClient(t, ClientConfig{Siblings: []Sibling{fakeSibling(t, replies(), nil)}}), new(closingOrigin)
	if (&http.Client{Transport: c.Transport(origin)}).CloseIdleConnections(); !origin.closed {
		t.Error("the origin's connections were left open")
	}
}

// RFC 2186 asks for this at 95% of 100 replies.
func TestSiblingThatDeniesNearlyAllIsLeftAlone(t *testing.T) {
	for allowed, wantQueries := range map[int64]int64{5: 150, 4: 100} {
		var queries atomic.Int64
		clock := vclock.New(time.Unix(0, 0))
		c := startClient(t, ClientConfig{Clock: clock, Siblings: []Sibling{fakeSibling(t, func(q Message) []Message {
			if queries.Add(1) <= allowed {
				return replies(OpMiss)(q)
			}
			return replies(OpDenied)(q)
		}, nil)}})
		for range 150 {
			wantFromOrigin(t, c)
		}
		clock.Advance(restTime)
		if wantFromOrigin(t, c); queries.Load() != wantQueries+1 {
			t.Errorf("with %d allowed it got %d queries, want %d and one after its rest", allowed, queries.Load(), wantQueries)
		}
	}
}
