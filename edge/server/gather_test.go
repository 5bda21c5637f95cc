package server

import (
	"bytes"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"strconv"
	"testing"
)

func TestGatheredResponsesArriveWhole(t *testing.T) {
	content := make([]byte, 16<<20) // more than the socket takes at once
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := New(Config{Logger: slog.New(slog.DiscardHandler)})
	s.Listen(l)
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		n, _ := strconv.Atoi(r.URL.RawQuery)
		w.Header().Set("Content-Length", strconv.Itoa(n+1))
		_, _ = w.Write(content[:n])
		_, _ = w.Write(content[n : n+1])
	})
	go func() { _ = s.Serve(handler) }()
	defer s.Shutdown(t.Context())
	client := &http.Client{Transport: &http.Transport{}}
	defer client.CloseIdleConnections()

	for _, n := range []int{0, minGatherBytes - 1, minGatherBytes, bufferBytes, 2 * bufferBytes, 100 << 10, len(content) - 1} {
		resp, err := client.Get("http://" + l.Addr().String() + "/?" + strconv.Itoa(n))
		if err != nil {
			t.Fatal(err)
		}
		got, err := io.ReadAll(resp.Body)
		resp.Body.Close()
		if err != nil || !bytes.Equal(got, content[:n+1]) {
			t.Errorf("got %d bytes and error %v, want the first %d", len(got), err, n+1)
		}
	}
}
