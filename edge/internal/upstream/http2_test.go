package upstream

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"testing/synctest"
)

func TestUpgradeGoesOverHTTP1ToAnHTTP2Origin(t *testing.T) {
	origin := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Proto, " ", r.Header.Get("Upgrade"))
	}))
	origin.EnableHTTP2 = true
	origin.TLS = &tls.Config{NextProtos: []string{"h2", "http/1.1"}}
	origin.StartTLS()
	defer origin.Close()
	u := NewTransport(Options{TLS: &tls.Config{RootCAs: origin.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs}})
	defer u.Close()
	for _, c := range [][2]string{{"", "HTTP/2.0 "}, {"SPDY/3.1", "HTTP/1.1 SPDY/3.1"}, {"websocket", "HTTP/1.1 websocket"}, {"", "HTTP/2.0 "}} {
		req, _ := http.NewRequest(http.MethodGet, origin.URL, nil)
		if c[0] != "" {
			req.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {c[0]}}
		}
		resp, err := u.RoundTrip(req)
		if err != nil {
			t.Fatal(err)
		}
		got, _ := io.ReadAll(resp.Body)
		resp.Body.Close()
		if string(got) != c[1] {
			t.Errorf("the origin saw %q; want %q", got, c[1])
		}
	}
}

// A onceListener accepts one connection.
type onceListener chan net.Conn

func (l onceListener) Accept() (net.Conn, error) {
	if c, ok := <-l; ok {
		return c, nil
	}
	return nil, net.ErrClosed
}
func (onceListener) Close() error   { return nil }
func (onceListener) Addr() net.Addr { return &net.TCPAddr{} }

func TestPausedClientHoldsLittleOfAnHTTP2Response(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var http2 http.Protocols
		http2.SetUnencryptedHTTP2(true)
		var sent atomic.Int64
		origin := &http.Server{Protocols: &http2, Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			for piece := make([]byte, 8<<10); ; sent.Add(int64(len(piece))) {
				if _, err := w.Write(piece); err != nil {
					return
				}
			}
		})}
		near, far := net.Pipe()
		defer near.Close()
		l := make(onceListener, 1)
		l <- far
		close(l)
		_ = origin.Serve(l)

		u := NewTransport(Options{Dial: func(context.Context, string, string) (net.Conn, error) { return near, nil }})
		u.usual.Protocols = &http2
		req, _ := http.NewRequest(http.MethodGet, "http://origin.test/", nil)
		resp, err := u.RoundTrip(req)
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		synctest.Wait()
		if held := sent.Load(); held == 0 || held > 256<<10 {
			t.Errorf("%d bytes wait for the client", held)
		}
	})
}
