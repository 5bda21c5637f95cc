package upstream

import (
	"context"
	"crypto/rand"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/edge/internal/hop"
)

// askPipe sends a request to an origin that does no more than behave, and returns how long
// that took to fail and what a client is told.
func askPipe(t *testing.T, protocols *http.Protocols, body io.Reader, behave func(net.Conn)) (took time.Duration, status int) {
	near, far := net.Pipe()
	defer far.Close()
	go behave(far)
	u := NewTransport(Options{Dial: func(context.Context, string, string) (net.Conn, error) { return near, nil }})
	u.usual.Protocols = protocols
	ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://origin.test/", body)
	if err != nil {
		t.Fatal(err)
	}
	began := time.Now()
	resp, err := u.RoundTrip(req)
	if err == nil {
		resp.Body.Close()
		t.Fatal("got an answer")
	}
	w := httptest.NewRecorder()
	hop.Unreachable(w, err)
	return time.Since(began), w.Code
}

func TestOriginThatStopsTakingAnUploadTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if took, status := askPipe(t, nil, rand.Reader, func(net.Conn) {}); took != defaultTimeout || status != http.StatusGatewayTimeout {
			t.Fatalf("%d after %v", status, took)
		}
	})
}

func TestDeadHTTP2ConnectionIsFoundOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var http2 http.Protocols
		http2.SetUnencryptedHTTP2(true)
		if took, _ := askPipe(t, &http2, nil, func(c net.Conn) { _, _ = io.Copy(io.Discard, c) }); took > time.Minute {
			t.Fatalf("failed after %v", took)
		}
	})
}
