package main

import (
	"context"
	"crypto/rand"
	"io"
	"net"
	"net/http"
	"testing"
	"testing/synctest"
	"time"
)

// askPipe sends a request to an origin that does no more than behave, and returns how long that took to fail.
func askPipe(t *testing.T, protocols *http.Protocols, body io.Reader, behave func(net.Conn)) time.Duration {
	near, far := net.Pipe()
	defer far.Close()
	go behave(far)
	u := newUpstream(func(context.Context, string, string) (net.Conn, error) { return near, nil })
	u.Protocols = protocols
	ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://origin.test/", body)
	if err != nil {
		t.Fatal(err)
	}
	began := time.Now()
	if resp, err := u.RoundTrip(req); err == nil {
		resp.Body.Close()
		t.Fatal("got an answer")
	}
	return time.Since(began)
}

func TestOriginThatStopsTakingAnUploadTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if took := askPipe(t, nil, rand.Reader, func(net.Conn) {}); took != originTimeout {
			t.Fatalf("failed after %v", took)
		}
	})
}

func TestDeadHTTP2ConnectionIsFoundOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var http2 http.Protocols
		http2.SetUnencryptedHTTP2(true)
		if took := askPipe(t, &http2, nil, func(c net.Conn) { _, _ = io.Copy(io.Discard, c) }); took > time.Minute {
			t.Fatalf("failed after %v", took)
		}
	})
}
