package icp

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache/internal/testenv"
)

type fixedOrigin struct{}

func (fixedOrigin) RoundTrip(*http.Request) (*http.Response, error) {
	return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(strings.NewReader("origin"))}, nil
}

// fakeSibling replies to each query with what answer returns, and serves HTTP with handler.
func fakeSibling(t *testing.T, answer func(Message) []Message, handler http.HandlerFunc) Sibling {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		buf := make([]byte, MaxMessageSize)
		for n, from, err := conn.ReadFrom(buf); err == nil; n, from, err = conn.ReadFrom(buf) {
			query, _ := Decode(buf[:n])
			for _, m := range answer(query) {
				b, _ := m.AppendBinary(nil)
				_, _ = conn.WriteTo(b, from)
			}
		}
	}()
	server := httptest.NewServer(handler)
	t.Cleanup(func() { conn.Close(); server.Close() })
	return Sibling{HTTP: server.Listener.Addr().String(), ICP: conn.LocalAddr().String()}
}

func replies(ops ...Op) func(Message) []Message {
	return func(query Message) (list []Message) {
		for _, op := range ops {
			list = append(list, Message{Op: op, Number: query.Number, URL: query.URL})
		}
		return list
	}
}

func echo(w http.ResponseWriter, r *http.Request) {
	fmt.Fprint(w, r.RequestURI, " ", r.Header["Cache-Control"])
}

func startClient(t *testing.T, cfg ClientConfig) *Client {
	cfg.Logger = slog.New(slog.DiscardHandler)
	c, err := NewClient(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

func ask(c *Client, method, url string, header ...string) (string, error) {
	req, err := http.NewRequest(method, url, nil)
	if err != nil {
		return "", err
	}
	if len(header) > 0 {
		req.Header.Set(header[0], header[1])
	}
	resp, err := c.Transport(fixedOrigin{}).RoundTrip(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return string(body), err
}

func wantFromOrigin(t *testing.T, c *Client) {
	t.Helper()
	if got, err := ask(c, http.MethodGet, "http://example.com/"); got != "origin" {
		t.Fatalf("got %q, %v", got, err)
	}
}

func TestFirstHitIsFetchedWithoutWaitingForTheRest(t *testing.T) {
	c := startClient(t, ClientConfig{Timeout: time.Hour, Siblings: []Sibling{
		fakeSibling(t, replies(), nil), fakeSibling(t, replies(OpMiss, OpHit, OpHit, OpHit), nil), fakeSibling(t, replies(OpHit), echo),
	}})
	got, err := ask(c, http.MethodGet, "http://EXAMPLE.com:80?q=1#top", "Cache-Control", "max-age=60")
	if want := "http://example.com/?q=1 [max-age=60, only-if-cached]"; got != want || c.Stats() != (ClientStats{Hits: 1}) {
		t.Fatalf("the sibling got %q, %v; want %q; %+v", got, err, want, c.Stats())
	}
}

func TestAnythingButAHitForThisURLIsAMiss(t *testing.T) {
	otherURL := func(q Message) []Message { return replies(OpHit)(Message{Number: q.Number, URL: q.URL + "x"}) }
	otherNumber := func(q Message) []Message {
		return append(replies(OpHit)(Message{Number: q.Number + 1, URL: q.URL}), replies(OpQuery, OpMiss)(q)...)
	}
	cfg := ClientConfig{Timeout: time.Hour}
	for _, answer := range []func(Message) []Message{replies(OpMiss), replies(OpDenied), replies(OpError), replies(OpMissNoFetch), otherURL, otherNumber} {
		cfg.Siblings = append(cfg.Siblings, fakeSibling(t, answer, echo))
	}
	c := startClient(t, cfg)
	wantFromOrigin(t, c)
	if s := c.Stats(); s != (ClientStats{Misses: 1, Malformed: 1}) {
		t.Fatalf("%+v", s)
	}
}

func TestSiblingsHearNothingOfRequestsThatAreNotTheirs(t *testing.T) {
	c := startClient(t, ClientConfig{Timeout: time.Hour, Siblings: []Sibling{fakeSibling(t, replies(OpHit), echo)}})
	const page = "http://example.com/"
	requests := [][]string{
		{"POST", page}, {"GET", "https://example.com/"}, {"GET", "http://user:pass@example.com/"}, {"GET", page + "?a b"},
		{"GET", page + strings.Repeat("u", MaxMessageSize)}, {"GET", page, "Authorization", "Basic eA=="}, {"GET", page, "Upgrade", "websocket"},
		{"GET", page, "Pragma", "no-cache"}, {"GET", page, "Cache-Control", "x, Max-Age=0"}, {"GET", page, "Cache-Control", "only-if-cached"},
	}
	for _, r := range requests {
		if got, err := ask(c, r[0], r[1], r[2:]...); got != "origin" {
			t.Errorf("%.80q got %q, %v", r, got, err)
		}
	}
	if s := c.Stats(); s != (ClientStats{Skipped: int64(len(requests))}) {
		t.Fatalf("%+v", s)
	}
}

func TestSiblingThatDoesNotDeliverCostsOnlyTime(t *testing.T) {
	for name, c := range map[string]struct {
		handler http.HandlerFunc
		timeout time.Duration
		down    int64
	}{
		"evicted": {func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusGatewayTimeout) }, time.Hour, 0},
		"denies":  {func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) }, time.Hour, 0},
		"crashes": {func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, time.Hour, 1},
		"hangs":   {func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }, 20 * time.Millisecond, 1},
	} {
		client := startClient(t, ClientConfig{Timeout: time.Hour, FetchTimeout: c.timeout, Siblings: []Sibling{fakeSibling(t, replies(OpHit), c.handler)}})
		wantFromOrigin(t, client)
		wantFromOrigin(t, client)
		if got, want := client.Stats(), (ClientStats{FalseHits: 2 - c.down, Misses: c.down, SiblingsDown: c.down}); got != want {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}
}

func TestBodyThatStallsFailsItsRead(t *testing.T) {
	c := startClient(t, ClientConfig{Timeout: time.Hour, FetchTimeout: time.Hour, StallTimeout: 20 * time.Millisecond, Siblings: []Sibling{
		fakeSibling(t, replies(OpHit), func(w http.ResponseWriter, r *http.Request) {
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		}),
	}})
	if got, err := ask(c, http.MethodGet, "http://example.com/"); !errors.Is(err, errSlow) {
		t.Fatalf("got %q, %v", got, err)
	}
}

func TestSilentSiblingIsNotWaitedForUntilItReplies(t *testing.T) {
	var awake atomic.Bool
	c := startClient(t, ClientConfig{Timeout: 50 * time.Millisecond, Siblings: []Sibling{fakeSibling(t, func(q Message) []Message {
		if !awake.Load() {
			return nil
		}
		return replies(OpHit)(q)
	}, echo)}})
	for range 20 {
		wantFromOrigin(t, c)
	}
	if s := c.Stats(); s != (ClientStats{Misses: 20, Timeouts: patience, SiblingsDown: 1}) {
		t.Fatalf("%+v", s)
	}
	awake.Store(true)
	testenv.Eventually(t, "it is used again", func() bool {
		got, _ := ask(c, http.MethodGet, "http://example.com/")
		return strings.Contains(got, "only-if-cached")
	})
}

func TestCloseSendsWaitingAndLaterRequestsToTheOrigin(t *testing.T) {
	asked := make(chan struct{})
	c := startClient(t, ClientConfig{Timeout: time.Hour, Siblings: []Sibling{fakeSibling(t, func(Message) []Message { close(asked); return nil }, nil)}})
	go func() { <-asked; c.Close() }()
	wantFromOrigin(t, c)
	c.Close()
	wantFromOrigin(t, c)
}
