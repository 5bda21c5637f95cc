package server

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/internal/testenv"
)

// A pipeListener lets the default timeouts run on synctest's clock.
type pipeListener struct {
	backlog chan net.Conn
	closed  chan struct{}
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case c := <-l.backlog:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error   { close(l.closed); return nil }
func (l *pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

const downloadBytes = 1 << 20

func routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/small", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "small") })
	mux.HandleFunc("/download", func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, downloadBytes)) })
	mux.HandleFunc("/endless", func(w http.ResponseWriter, _ *http.Request) {
		for err := error(nil); err == nil; {
			_, err = w.Write(make([]byte, downloadBytes))
		}
	})
	mux.HandleFunc("/ponder", func(w http.ResponseWriter, r *http.Request) {
		n, err := io.Copy(io.Discard, r.Body)
		_, _ = r.Body.Read(make([]byte, 1)) // as http.Transport does, to be sure of the end
		select {
		case <-time.After(time.Hour):
			fmt.Fprint(w, n, " ", err)
		case <-r.Context().Done():
		}
	})
	mux.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).Flush()
		_, _ = io.Copy(w, r.Body)
	})
	mux.HandleFunc("/abandon", func(_ http.ResponseWriter, r *http.Request) {
		go func() { _, _ = io.Copy(io.Discard, r.Body) }()
		time.Sleep(time.Millisecond)
	})
	mux.HandleFunc("/tunnel", func(w http.ResponseWriter, _ *http.Request) {
		if c, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer c.Close()
			_, _ = io.Copy(io.Discard, c)
		}
	})
	return mux
}

func serve(t *testing.T, l net.Listener, cfg Config) *Server {
	cfg.Logger = slog.New(slog.DiscardHandler)
	s := New(cfg)
	s.Listen(l)
	served := make(chan error)
	go func() { served <- s.Serve(routes()) }()
	t.Cleanup(func() {
		s.Shutdown(t.Context())
		if err := <-served; err != nil {
			t.Error(err)
		}
	})
	return s
}

type rig struct {
	*Server
	t       *testing.T
	backlog chan net.Conn
}

func inBubble(t *testing.T, cfg Config, test func(r rig)) {
	synctest.Test(t, func(t *testing.T) {
		l := &pipeListener{make(chan net.Conn, 16), make(chan struct{})}
		test(rig{serve(t, l, cfg), t, l.backlog})
	})
}

func (r rig) send(text string) net.Conn {
	client, server := net.Pipe()
	r.t.Cleanup(func() { client.Close() })
	r.backlog <- server
	fmt.Fprint(client, text)
	return client
}

func (r rig) get(path string) net.Conn { return r.send("GET " + path + " HTTP/1.1\r\nHost: a\r\n\r\n") }

func (r rig) post(path string, length int) net.Conn {
	return r.send(fmt.Sprintf("POST %s HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n", path, length))
}

func (r rig) answer(from io.Reader) string {
	r.t.Helper()
	resp, err := http.ReadResponse(bufio.NewReader(from), nil)
	if err != nil {
		r.t.Fatal(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		r.t.Fatal(err)
	}
	return string(body)
}

// wantClosedAfter checks that the only connection outlasts timeout, and not by much.
func (r rig) wantClosedAfter(timeout time.Duration) {
	r.t.Helper()
	time.Sleep(timeout - time.Millisecond)
	if r.Stats().Open != 1 {
		r.t.Fatalf("closed before %v", timeout)
	}
	time.Sleep(timeout/checks + time.Second)
	if r.Stats().Open != 0 {
		r.t.Fatalf("still open well after %v", timeout)
	}
}

func TestUnfinishedHeaderIsCutOff(t *testing.T) {
	inBubble(t, Config{}, func(r rig) {
		go r.discard(r.send("GET /small HTTP/1.1\r\nHo"))
		r.wantClosedAfter(DefaultHeaderTimeout)
	})
}

func (rig) discard(c net.Conn) { _, _ = io.Copy(io.Discard, c) }

func TestStalledBodyIsCutOffWhetherOrNotTheHandlerReadsIt(t *testing.T) {
	for _, path := range []string{"/ponder", "/small"} {
		inBubble(t, Config{}, func(r rig) {
			go r.discard(r.post(path, 10))
			r.wantClosedAfter(DefaultStallTimeout)
		})
	}
}

func TestSlowUploadAndSlowerAnswerGoThrough(t *testing.T) {
	inBubble(t, Config{}, func(r rig) {
		c := r.post("/ponder", 100)
		for range 100 {
			time.Sleep(DefaultStallTimeout - time.Second)
			fmt.Fprint(c, "x")
		}
		if got := r.answer(c); got != "100 <nil>" {
			r.t.Fatalf("the handler read %q", got)
		}
	})
}

func TestStalledReaderIsCutOff(t *testing.T) {
	inBubble(t, Config{}, func(r rig) {
		r.get("/download")
		r.wantClosedAfter(DefaultStallTimeout)
		if s := r.Stats(); s.Stalled != 1 {
			r.t.Fatalf("%+v", s)
		}
	})
}

type slowReader struct{ io.Reader }

func (s slowReader) Read(p []byte) (int, error) {
	time.Sleep(DefaultStallTimeout - time.Second)
	return s.Reader.Read(p[:min(len(p), 4096)])
}

func TestSlowReaderGetsAWholeDownload(t *testing.T) {
	inBubble(t, Config{}, func(r rig) {
		if got := len(r.answer(slowReader{r.get("/download")})); got != downloadBytes {
			r.t.Fatalf("got %d bytes", got)
		}
	})
}

func TestTunnelLastsWhileItMovesInOneDirection(t *testing.T) {
	inBubble(t, Config{}, func(r rig) {
		c := r.get("/tunnel")
		for range 10 {
			time.Sleep(DefaultTunnelTimeout - time.Second)
			if _, err := fmt.Fprint(c, "ping"); err != nil {
				r.t.Fatal(err)
			}
		}
		r.wantClosedAfter(DefaultTunnelTimeout)
	})
}

func TestAtTheBoundAnIdleConnectionMakesRoomAndABusyOneDoesNot(t *testing.T) {
	inBubble(t, Config{MaxConns: 2}, func(r rig) {
		start := time.Now()
		first := r.get("/ponder")
		r.answer(r.get("/small"))
		synctest.Wait()
		second := r.get("/ponder")
		if waited := time.Since(start); waited != shedInterval || r.Stats().Shed != 1 {
			r.t.Fatalf("waited %v for an idle connection's place: %+v", waited, r.Stats())
		}
		go r.discard(second)
		answered := make(chan string, 1)
		go func() { answered <- r.answer(first) }()
		r.answer(r.get("/small"))
		if waited := time.Since(start); waited < time.Hour || <-answered != "0 <nil>" {
			r.t.Fatalf("took a busy connection's place after %v", waited)
		}
	})
}

func TestAtTheBoundAClientThatNeverPausesGivesWay(t *testing.T) {
	inBubble(t, Config{MaxConns: 1}, func(r rig) {
		start, eager := time.Now(), r.get("/small")
		r.answer(eager)
		go func() {
			time.Sleep(time.Millisecond)
			fmt.Fprint(eager, "GET /small HTTP/1.1\r\nHost: a\r\n\r\n")
			r.discard(eager)
		}()
		if r.answer(r.get("/small")); time.Since(start) != time.Millisecond {
			r.t.Fatalf("the second client waited %v", time.Since(start))
		}
	})
}

func TestShutdownWaitsForAMovingTunnelButNotForAnIdleOne(t *testing.T) {
	inBubble(t, Config{}, func(r rig) {
		r.get("/tunnel")
		moving := r.get("/tunnel")
		stopped := make(chan struct{})
		go func() {
			defer close(stopped)
			for err := error(nil); err == nil; time.Sleep(100 * time.Millisecond) {
				_, err = fmt.Fprint(moving, "ping")
			}
		}()
		synctest.Wait()
		ctx, cancel := context.WithTimeout(r.t.Context(), 20*time.Second)
		defer cancel()
		if cut := r.Shutdown(ctx); cut != 1 || ctx.Err() == nil || r.Stats().IdleTunnels != 1 {
			r.t.Fatalf("cut %d: %+v", cut, r.Stats())
		}
		<-stopped
	})
}

func TestShutdownDoesNotWaitLongForAConnectionThatWasNeverUsed(t *testing.T) {
	inBubble(t, Config{}, func(r rig) {
		r.send("")
		synctest.Wait()
		began := time.Now()
		if cut := r.Shutdown(r.t.Context()); cut != 0 || time.Since(began) > 2*time.Second {
			r.t.Fatalf("cut %d after %v", cut, time.Since(began))
		}
	})
}

func TestRealSocketsAreCutOffToo(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := serve(t, l, Config{StallTimeout: 50 * time.Millisecond})
	send := func(text string) net.Conn {
		c, err := net.Dial("tcp", l.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { c.Close() })
		fmt.Fprint(c, text)
		return c
	}
	send("GET /endless HTTP/1.1\r\nHost: a\r\n\r\n")
	send("POST /ponder HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nx")
	testenv.Eventually(t, "both are closed", func() bool { return s.Stats().Stalled == 2 && s.Stats().Open == 0 })

	line, err := bufio.NewReader(send("GET /small HTTP/1.1\r\nHost: " + strings.Repeat("a", 2*maxHeaderBytes))).ReadString('\n')
	if !strings.Contains(line, "431") {
		t.Fatalf("an oversize header got %q, %v", line, err)
	}
}
