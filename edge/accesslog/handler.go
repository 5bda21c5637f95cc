package accesslog

import (
	"bufio"
	"errors"
	"net"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
	"time"
)

// Handler logs each request to next when it has ended, under the Host, scheme and
// RemoteAddr that next has left in it.
func (l *Log) Handler(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		x := &exchange{ResponseWriter: w, start: time.Now()}
		x.request = r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{
			GetConn: func(addr string) { x.upstream.Store(&addr) },
		}))
		// A body that cannot be finished ends with a panic.
		defer l.record(x)
		next.ServeHTTP(x, x.request)
		x.returned = true
	})
}

func (l *Log) record(x *exchange) {
	if l.cfg.JSON {
		l.add(x.jsonLine(time.Now()))
	} else {
		l.add(x.line(time.Now(), l.cfg.Siblings))
	}
}

// An exchange watches one response go by.
type exchange struct {
	http.ResponseWriter
	request *http.Request
	start   time.Time

	status                      int
	returned, hijacked, unheard bool
	bytes                       atomic.Int64
	upstream                    atomic.Pointer[string] // the last address that was asked
}

func (x *exchange) WriteHeader(status int) {
	if x.status < http.StatusOK {
		x.status = status
	}
	x.ResponseWriter.WriteHeader(status)
}

func (x *exchange) Write(p []byte) (int, error) {
	n, err := x.ResponseWriter.Write(p)
	if x.request.Method != http.MethodHead {
		x.bytes.Add(int64(n))
	}
	x.unheard = x.unheard || err != nil
	return n, err
}

func (x *exchange) Unwrap() http.ResponseWriter { return x.ResponseWriter }

func (x *exchange) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(x.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	x.hijacked = true
	return countedConn{conn, &x.bytes}, buffered, nil
}

type countedConn struct {
	net.Conn
	bytes *atomic.Int64
}

func (c countedConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	c.bytes.Add(int64(n))
	return n, err
}

func (c countedConn) NetConn() net.Conn { return c.Conn }

func (c countedConn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
