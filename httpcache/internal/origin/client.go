package origin

import (
	"context"
	"net"
	"net/http"
	"time"
)

// TakesInterim reports whether a request's client may be sent a 1xx response (RFC 9110 §15.2).
func TakesInterim(r *http.Request) bool { return r.ProtoMajor != 1 || r.ProtoMinor != 0 }

// CloseNotify returns the channel of [http.CloseNotifier], which gin still needs.
func CloseNotify(ctx context.Context) <-chan bool {
	closed := make(chan bool, 1)
	context.AfterFunc(ctx, func() { closed <- true })
	return closed
}

// SetTrailer adds a trailer to a response whose body has been written.
func SetTrailer(w http.ResponseWriter, trailer http.Header) {
	// Without a flush, net/http would give a short body a length, and no trailer.
	_ = http.NewResponseController(w).Flush()
	for name, values := range trailer {
		w.Header()[http.TrailerPrefix+name] = values
	}
}

// Break makes sure that a client sees that its response is not whole. A panic
// alone does not: recovery middleware may swallow it, and under HTTP/1.0 a body
// without a length ends with an ordinary close.
func Break(w http.ResponseWriter, r *http.Request) {
	sized := len(w.Header()["Content-Length"]) > 0
	for { // some wrappers refuse to hijack once they have written
		wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
		if !ok || wrapper.Unwrap() == nil {
			break
		}
		w = wrapper.Unwrap()
	}
	rc := http.NewResponseController(w)
	reset := !TakesInterim(r) && !sized
	if !reset && rc.SetWriteDeadline(time.Unix(1, 0)) == nil {
		return
	}
	conn, _, err := rc.Hijack()
	if err != nil {
		return
	}
	for {
		if tcp, ok := conn.(interface{ SetLinger(sec int) error }); ok && reset {
			_ = tcp.SetLinger(0) // Close then sends a reset
			break
		}
		wrapper, ok := conn.(interface{ NetConn() net.Conn })
		if !ok || !reset {
			break
		}
		conn = wrapper.NetConn()
	}
	conn.Close()
}
