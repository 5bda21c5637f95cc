package server

import (
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"
)

// A halfPipe is the server's end of a pipe whose client can close its sending half alone.
type halfPipe struct {
	net.Conn
	input net.Conn
}

func (p halfPipe) Read(b []byte) (int, error)        { return p.input.Read(b) }
func (p halfPipe) SetReadDeadline(t time.Time) error { return p.input.SetReadDeadline(t) }
func (p halfPipe) Close() error                      { p.input.Close(); return p.Conn.Close() }

// halfClose asks for path, closes the sending half after a pause, and returns all that comes back.
func (r rig) halfClose(path string, pause time.Duration) string {
	sending, input := net.Pipe()
	receiving, output := net.Pipe()
	r.backlog <- halfPipe{output, input}
	fmt.Fprintf(sending, "GET %s HTTP/1.1\r\nHost: a\r\n\r\n", path)
	time.Sleep(pause)
	sending.Close()
	all, _ := io.ReadAll(receiving)
	return string(all)
}

func TestEarlyHalfCloseWaitsForASlowAnswer(t *testing.T) {
	inBubble(t, Config{StallTimeout: 2 * time.Hour}, func(r rig) {
		if got := r.halfClose("/ponder", 0); !strings.HasSuffix(got, "0 <nil>") {
			r.t.Fatalf("got %q", got)
		}
	})
}

func TestClientThatMayHaveLeftHoldsItsConnectionForABoundedTime(t *testing.T) {
	for pause, want := range map[time.Duration]time.Duration{0: DefaultStallTimeout, 2 * halfCloseWindow: 2 * halfCloseWindow} {
		inBubble(t, Config{}, func(r rig) {
			began := time.Now()
			if got := r.halfClose("/ponder", pause); got != "" || time.Since(began) != want {
				r.t.Fatalf("got %q after %v; want a close after %v", got, time.Since(began), want)
			}
		})
	}
}
