package server

import (
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/coopcache/coopcache/internal/testcert"
	"github.com/coopcache/coopcache/internal/testenv"
)

// An http2Client asks one server over one connection.
type http2Client struct {
	http.Client
	base string
}

func (c *http2Client) ask(path string, body io.Reader) (*http.Response, error) {
	return c.Post(c.base+path, "", body)
}

func serveTLS(t *testing.T, cfg Config, handler http.Handler) (*Server, *http2Client) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	ca := testcert.NewAuthority(t)
	cfg.Logger = slog.New(slog.DiscardHandler)
	s := New(cfg)
	s.ListenTLS(l, &tls.Config{Certificates: []tls.Certificate{ca.Issue("127.0.0.1").Certificate}})
	go func() { _ = s.Serve(handler) }()
	t.Cleanup(func() { s.Shutdown(t.Context()) })
	only := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: ca.Pool}, Protocols: new(http.Protocols)}
	only.Protocols.SetHTTP2(true)
	return s, &http2Client{http.Client{Transport: only}, "https://" + l.Addr().String()}
}

func TestStalledStreamsAreCutOffAndTheirConnectionGoesOn(t *testing.T) {
	s, client := serveTLS(t, Config{StallTimeout: 300 * time.Millisecond}, routes())
	unread, err := client.ask("/endless", nil)
	if err != nil {
		t.Fatal(err)
	}
	defer unread.Body.Close()
	silent, upload := io.Pipe()
	defer upload.Close()
	waiting, err := client.ask("/echo", silent)
	if err != nil {
		t.Fatal(err)
	}
	defer waiting.Body.Close()
	testenv.Eventually(t, "both streams are cut off", func() bool { return s.Stats().Stalled == 2 })
	if _, err := io.Copy(io.Discard, unread.Body); err == nil {
		t.Error("the cut response seems whole")
	}
	resp, err := client.ask("/download", nil)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	if n, err := io.Copy(io.Discard, resp.Body); n != downloadBytes || s.Stats().Accepted != 1 {
		t.Errorf("got %d bytes, %v: %+v", n, err, s.Stats())
	}
}

func TestShutdownWaitsForAStream(t *testing.T) {
	arrived, release := make(chan struct{}), make(chan struct{})
	s, client := serveTLS(t, Config{}, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		close(arrived)
		<-release
		_, _ = io.WriteString(w, "late")
	}))
	cut := make(chan int)
	go func() {
		<-arrived
		time.AfterFunc(3*drainingIdleTimeout, func() { close(release) }) // after a sweep would have closed an idle connection
		cut <- s.Shutdown(context.Background())
	}()
	resp, err := client.ask("/", nil)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	if got, err := io.ReadAll(resp.Body); string(got) != "late" || <-cut != 0 {
		t.Fatalf("got %q, %v", got, err)
	}
}
