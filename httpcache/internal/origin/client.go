package origin

import (
	"context"
	"net"
	"net/http"
	"reflect"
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

// Wrapped reports whether middleware stands between w and an HTTP/1 connection, or a test's recorder.
func Wrapped(w http.ResponseWriter) bool {
	name := reflect.TypeOf(w).String()
	return name != "*http.response" && name != "*httptest.ResponseRecorder"
}

// innermost returns the writer under all that can be unwrapped.
func innermost(w http.ResponseWriter) http.ResponseWriter {
	for {
		wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
		if !ok || wrapper.Unwrap() == nil {
			return w
		}
		w = wrapper.Unwrap()
	}
}

// Flush sends what has been written. Over a writer that cannot, such as a
// TimeoutHandler's, some wrappers would report success, and echo's would panic.
func Flush(w http.ResponseWriter) error {
	switch innermost(w).(type) {
	case http.Flusher, interface{ FlushError() error }:
		return http.NewResponseController(w).Flush()
	}
	return http.ErrNotSupported
}

// SetTrailer adds a trailer to a response whose body has been written.
func SetTrailer(w http.ResponseWriter, trailer http.Header) {
	// Without a flush, net/http would give a short body a length, and no trailer.
	_ = Flush(w)
	for name, values := range trailer {
		w.Header()[http.TrailerPrefix+name] = values
	}
}

// Break makes sure that a client sees that its response is not whole. A panic
// alone does not: recovery middleware may swallow it, and under HTTP/1.0 a body
// without a length ends with an ordinary close.
func Break(w http.ResponseWriter, r *http.Request) {
	sized := len(w.Header()["Content-Length"]) > 0
	w = innermost(w) // some wrappers refuse to hijack once they have written
	rc := http.NewResponseController(w)
	reset := !TakesInterim(r) && !sized
	if !reset && rc.SetWriteDeadline(time.Unix(1, 0)) == nil {
		if r.ProtoMajor >= 3 { // quic-go resets a stream only once a write has failed
			_, _ = w.Write([]byte{0})
		}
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
