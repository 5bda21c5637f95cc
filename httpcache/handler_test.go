package httpcache_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"net/http/httputil"
	"net/textproto"
	"net/url"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/httpcache"
)

func TestStreamsReachTheClientLineByLine(t *testing.T) {
	for _, field := range []string{"Content-Type: text/event-stream", "Cache-Control: no-store", "Content-Type: text/plain", "Content-Length: 6"} {
		t.Run(field, func(t *testing.T) {
			eachForm(t, func(t *testing.T, f form) {
				turn := make(chan struct{})
				g := newRig(t, f, httpcache.Config{}, func(w http.ResponseWriter, _ *http.Request) {
					setFields(w.Header(), cacheable, field)
					rc := http.NewResponseController(w)
					wantEqual(t, "SetWriteDeadline", rc.SetWriteDeadline(time.Time{}), nil)
					wantEqual(t, "Flush", rc.Flush(), nil)
					for i := range 3 {
						fmt.Fprintln(w, i)
						wantEqual(t, "Flush", rc.Flush(), nil)
						<-turn
					}
				})
				defer close(turn)
				resp, err := g.client.Get(g.url)
				if err != nil {
					t.Fatal(err)
				}
				defer resp.Body.Close()
				lines := bufio.NewReader(resp.Body)
				for i := range 3 {
					line, _ := lines.ReadString('\n')
					wantEqual(t, "line", line, fmt.Sprintln(i))
					turn <- struct{}{}
				}
			})
		})
	}
}

func TestClientThatLeavesEndsItsEventStream(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		ended := make(chan struct{})
		g := newRig(t, f, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) {
			setFields(w.Header(), "Content-Type: text/event-stream")
			w.(http.Flusher).Flush()
			<-r.Context().Done()
			close(ended)
		})
		resp, err := g.client.Get(g.url)
		if err != nil {
			t.Fatal(err)
		}
		resp.Body.Close()
		<-ended
	})
}

func TestUpgradeCarriesBytesBothWays(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		g := newRig(t, f, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Upgrade") == "" {
				setFields(w.Header(), cacheable)
				return
			}
			conn, rw, err := w.(http.Hijacker).Hijack()
			if err != nil {
				t.Error(err)
				return
			}
			defer conn.Close()
			fmt.Fprint(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
			line, _ := rw.ReadString('\n')
			fmt.Fprint(conn, "echo ", line)
		})
		g.get("/")
		resp, err := g.client.Do(newRequest(t.Context(), http.MethodGet, g.url, "Connection: Upgrade", "Upgrade: websocket"))
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		fmt.Fprintln(resp.Body.(io.Writer), "hello")
		line, _ := bufio.NewReader(resp.Body).ReadString('\n')
		wantEqual(t, "line", line, "echo hello\n")
	})
}

func TestHandlerMayHijackAPlainGet(t *testing.T) {
	g := newRig(t, middleware, httpcache.Config{}, func(w http.ResponseWriter, _ *http.Request) {
		conn, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		defer conn.Close()
		fmt.Fprint(conn, "HTTP/1.0 200 OK\r\n", cacheable, "\r\n\r\nraw")
	})
	wantBody(t, g.get("/"), "raw")
	wantBody(t, g.get("/"), "raw")
	g.wantAsked(2)
}

func TestEarlyHintsReachTheLeaderAndAreNotStored(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		g := newRig(t, f, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Link", "</a.css>; rel=preload")
			w.WriteHeader(http.StatusEarlyHints)
			w.Header().Del("Link")
			numbered(cacheable)(w, r)
		})
		var hints []string
		ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{
			Got1xxResponse: func(status int, h textproto.MIMEHeader) error {
				hints = append(hints, fmt.Sprint(status, " ", h.Get("Link")))
				return nil
			},
		})
		for range 2 {
			r := exchange(g.client.Transport, newRequest(ctx, http.MethodGet, g.url))
			wantBody(t, r, "1")
			wantEqual(t, "Link", r.header.Get("Link"), "")
		}
		wantEqual(t, "hints", fmt.Sprint(hints), "[103 </a.css>; rel=preload]")
	})
}

func panicOf(f func()) (v any) {
	defer func() { v = recover() }()
	f()
	return nil
}

func TestOriginsPanicReachesItsOwnRequestAndHangsNoKey(t *testing.T) {
	for _, field := range []string{"", cacheable, "Cache-Control: no-store"} {
		t.Run(field, func(t *testing.T) {
			broken := true
			c := newCache(t, httpcache.Config{Cache: newMemory(t, 1<<20, nil)})
			h := c.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if field != "" || !broken {
					numbered(field)(w, r)
				}
				if broken {
					panic("boom")
				}
			}))
			wantEqual(t, "panic", panicOf(func() { view(h, pageURL) }), "boom")
			broken = false
			r := view(h, pageURL)
			wantBody(t, r, "1")
			wantEqual(t, "hit", r.hit(), false)
		})
	}
}

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

func TestRoundTrippersPanicReachesItsCaller(t *testing.T) {
	c := newCache(t, httpcache.Config{Cache: newMemory(t, 1<<20, nil)})
	rt := c.Transport(roundTripFunc(func(*http.Request) (*http.Response, error) { panic("boom") }))
	for range 2 {
		wantEqual(t, "panic", panicOf(func() { exchange(rt, newRequest(t.Context(), http.MethodGet, pageURL)) }), "boom")
	}
}

func TestReverseProxyCannotHideACutBodyOutsideAServer(t *testing.T) {
	origin := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		numbered(cacheable)(w, r)
		w.(http.Flusher).Flush()
		panic(http.ErrAbortHandler)
	}))
	target, _ := url.Parse(origin.URL)
	rp := httputil.NewSingleHostReverseProxy(target)
	rp.ErrorLog = quiet
	h := httpcache.Handler(newMemory(t, 1<<20, nil), rp)
	wantEqual[any](t, "panic", panicOf(func() { view(h, pageURL) }), http.ErrAbortHandler)
}

func TestFieldsOfOuterMiddlewareAreKeptAndNotStored(t *testing.T) {
	cached := httpcache.Handler(newMemory(t, 1<<20, nil), numbered(cacheable, "Vary: Accept", "Connection: Hop", "Hop: 1", "Keep-Alive: 5"))
	h := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		setFields(w.Header(), "Vary: Origin")
		setFields(w.Header(), r.Header["Add"]...)
		cached.ServeHTTP(w, r)
		w.Header()["Cache-Control"][0] = "changed afterwards"
	})
	wantEqual(t, "cookie", view(h, pageURL, "Add: Set-Cookie: id=1").header.Get("Set-Cookie"), "id=1")
	got := view(h, pageURL).header
	wantEqual(t, "fields", fmt.Sprint(got["Set-Cookie"], got["Vary"], got["Hop"], got["Keep-Alive"]), "[] [Origin Accept] [] []")
	wantEqual(t, "Cache-Control", view(cached, pageURL).header.Get("Cache-Control"), "max-age=600")
}

func TestCookieUnderAnUncanonicalNameIsStillPrivate(t *testing.T) {
	page := numbered(cacheable)
	h := httpcache.Handler(newMemory(t, 1<<20, nil), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header()["set-cookie"] = []string{"id=1"}
		page(w, r)
	}))
	view(h, pageURL)
	wantBody(t, view(h, pageURL), "2")
}

func TestRequestWhoseDeadlinePassesGets504(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := httpcache.Handler(newMemory(t, 1<<20, nil), http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		r := viewRequest(h, httptest.NewRequestWithContext(ctx, http.MethodGet, pageURL, nil))
		wantEqual(t, "status", r.status, http.StatusGatewayTimeout)
	})
}

func TestCloseInterruptsARead(t *testing.T) {
	onStage(t, smallChunks, func(t *testing.T, s *stage) {
		_, body := s.idle(0, cacheable)
		time.AfterFunc(time.Second, func() { body.Close() })
		_, err := io.ReadAll(body)
		wantEqual(t, "cancelled", errors.Is(err, context.Canceled), true)
	})
}

func TestHTTP2ClientGetsChunksAndTrailers(t *testing.T) {
	body := content(1, 300_000)
	s := httptest.NewUnstartedServer(httpcache.Handler(newMemory(t, 8<<20, nil), http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		setFields(w.Header(), cacheable, "Trailer: Sum")
		fmt.Fprint(w, body)
		w.Header().Set("Sum", "1")
	})))
	s.EnableHTTP2 = true
	s.StartTLS()
	defer s.Close()
	for i := range 2 {
		r := exchange(s.Client().Transport, newRequest(t.Context(), http.MethodGet, s.URL))
		wantBody(t, r, body)
		wantEqual(t, "trailer", r.trailer.Get("Sum"), "1")
		wantEqual(t, "hit", r.hit(), i == 1)
	}
}
