package origin

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/work"
)

var errHandlerExited = errors.New("httpcache: the origin's goroutine exited")

// A Client lends a request's ResponseWriter to the wrapped handler, which runs
// on another goroutine and may outlive the request.
type Client struct {
	W     http.ResponseWriter
	mu    sync.Mutex
	gone  bool
	users sync.WaitGroup
}

// use calls f with the writer, unless there is none or its request is over.
func (cl *Client) use(f func(w http.ResponseWriter) error) error {
	if cl == nil {
		return http.ErrNotSupported
	}
	cl.mu.Lock()
	gone := cl.gone
	if !gone {
		cl.users.Add(1)
	}
	cl.mu.Unlock()
	if gone {
		return http.ErrNotSupported
	}
	defer cl.users.Done()
	return f(cl.W)
}

// Detach takes the writer back.
func (cl *Client) Detach() {
	cl.mu.Lock()
	cl.gone = true
	cl.mu.Unlock()
	cl.users.Wait()
}

// A capture is the ResponseWriter of a wrapped handler, and makes a Response of
// what it writes. After the header the handler waits to learn where its body
// goes: through a pipe to the cache, or straight to the one client it is for.
type capture struct {
	ctx    context.Context
	client *Client
	header http.Header
	pr     *io.PipeReader
	pw     *io.PipeWriter

	head  chan *http.Response
	route chan http.ResponseWriter // nil for the pipe
	done  chan struct{}            // closed when the handler has returned
	err   error                    // why its body is not whole; set before done

	// Of the handler's goroutine.
	resp     *http.Response
	direct   http.ResponseWriter
	hijacked bool
	written  int64
	sniffed  bool   // the server may guess a Content-Type from the next bytes in the pipe
	start    []byte // so they wait here until there are enough
}

// sniffBytes is how much [http.DetectContentType] reads.
const sniffBytes = 512

func newCapture(ctx context.Context, cl *Client) *capture {
	w := &capture{
		ctx: ctx, client: cl, header: http.Header{},
		head: make(chan *http.Response, 1), route: make(chan http.ResponseWriter, 1), done: make(chan struct{}),
	}
	w.pr, w.pw = io.Pipe()
	return w
}

// serve starts the handler, and returns when it has written its header.
func (w *capture) serve(pool *work.Pool, handler http.Handler, r *http.Request) (*http.Response, error) {
	r = r.WithContext(withServer(w.ctx))
	r.Body = http.NoBody // the server's own is not to be read once the request is over
	if !pool.Go(func() { w.run(pool, handler, r) }) {
		return nil, coopcache.ErrClosed
	}
	select {
	case resp := <-w.head:
		return resp, nil
	case <-w.ctx.Done():
		return nil, context.Cause(w.ctx)
	case <-w.done:
	}
	select {
	case resp := <-w.head:
		return resp, nil
	default:
		return nil, w.err
	}
}

func (w *capture) run(pool *work.Pool, handler http.Handler, r *http.Request) {
	stop := context.AfterFunc(w.ctx, func() { w.pw.CloseWithError(context.Cause(w.ctx)) })
	w.err = errHandlerExited
	defer func() {
		if v := recover(); v != nil {
			w.err = pool.Recovered(v)
		}
		stop()
		w.pw.CloseWithError(w.err)
		close(w.done)
	}()
	handler.ServeHTTP(w, r)
	// A handler that the cache has cancelled may return as if it had finished.
	if w.ctx.Err() == nil {
		w.WriteHeader(http.StatusOK)
		_ = w.passStart() // fails only if no one reads the body
	}
	if w.err = context.Cause(w.ctx); w.hijacked || w.direct != nil && !pool.Closed() {
		w.err = nil
	}
	switch {
	case w.err != nil || w.hijacked:
	case w.direct == nil && w.resp.ContentLength != field.UnknownLength && w.resp.ContentLength != w.written:
		w.err = io.ErrUnexpectedEOF
	default:
		w.passTrailer()
	}
}

func (w *capture) passTrailer() {
	trailer := http.Header{}
	for name := range field.Members(w.resp.Header["Trailer"]) {
		name = http.CanonicalHeaderKey(name)
		trailer[name] = w.header[name]
	}
	for key, values := range w.header {
		if name, ok := strings.CutPrefix(key, http.TrailerPrefix); ok {
			trailer[http.CanonicalHeaderKey(name)] = values
		}
	}
	if trailer = field.Sent(trailer); w.direct == nil {
		w.resp.Trailer = trailer
	} else if len(trailer) > 0 {
		SetTrailer(w.direct, trailer)
	}
}

func (w *capture) Header() http.Header { return w.header }

func (w *capture) WriteHeader(status int) {
	if status < 100 || status > 999 {
		panic(fmt.Sprintf("invalid WriteHeader code %d", status))
	}
	if w.resp != nil {
		return
	}
	if status < http.StatusOK && status != http.StatusSwitchingProtocols {
		w.inform(status)
		return
	}
	header := make(http.Header, len(w.header))
	for name, values := range w.header {
		if !strings.HasPrefix(name, http.TrailerPrefix) {
			// A handler may set "set-cookie" or "ETag" in the map itself.
			name = http.CanonicalHeaderKey(name)
			header[name] = append(header[name], values...)
		}
	}
	_, typed := header["Content-Type"]
	// A handler that knows its length has the start in one piece, or is a proxy that will not flush.
	w.sniffed = !typed && field.DeclaredLength(header) == field.UnknownLength
	w.resp = &http.Response{StatusCode: status, Header: header, ContentLength: field.DeclaredLength(header), Body: &captureBody{w: w}}
	w.head <- w.resp
	select {
	case w.direct = <-w.route:
	case <-w.ctx.Done():
	}
}

// inform passes a 1xx response to the leader alone, and leaves none of its fields behind.
func (w *capture) inform(status int) {
	_ = w.client.use(func(to http.ResponseWriter) error {
		h := to.Header()
		before := maps.Clone(h)
		maps.Copy(h, w.header)
		to.WriteHeader(status)
		clear(h)
		maps.Copy(h, before)
		return nil
	})
}

func (w *capture) Write(b []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	switch {
	case w.hijacked:
		return 0, http.ErrHijacked
	case w.direct != nil:
		return w.direct.Write(b)
	case len(b) == 0:
		return 0, nil
	}
	if w.written += int64(len(b)); w.resp.ContentLength != field.UnknownLength && w.written > w.resp.ContentLength {
		return 0, http.ErrContentLength
	}
	if !w.sniffed || len(w.start) == 0 && len(b) >= sniffBytes {
		w.sniffed = false
		return w.pw.Write(b)
	}
	if w.start = append(w.start, b...); len(w.start) >= sniffBytes {
		if err := w.passStart(); err != nil {
			return 0, err
		}
	}
	return len(b), nil
}

func (w *capture) passStart() error {
	start := w.start
	if len(start) == 0 {
		return nil
	}
	w.sniffed, w.start = false, nil
	_, err := w.pw.Write(start)
	return err
}

func (w *capture) Flush() { _ = w.FlushError() }

// FlushError has little to do for the pipe, whose readers flush whenever they must wait.
func (w *capture) FlushError() error {
	w.WriteHeader(http.StatusOK)
	if w.direct != nil {
		return http.NewResponseController(w.direct).Flush()
	}
	return cmp.Or(w.passStart(), context.Cause(w.ctx))
}

// Hijack works unless the handler has begun a response that others may share.
func (w *capture) Hijack() (conn net.Conn, rw *bufio.ReadWriter, err error) {
	if w.resp != nil && w.direct == nil {
		return nil, nil, fmt.Errorf("httpcache: hijack of a response that is being cached: %w", http.ErrNotSupported)
	}
	err = w.control(func(rc *http.ResponseController) error {
		conn, rw, err = rc.Hijack()
		return err
	})
	w.hijacked = w.hijacked || err == nil
	if err == nil && w.resp == nil {
		w.resp = &http.Response{StatusCode: statusHijacked, Body: http.NoBody}
		w.head <- w.resp
	}
	return conn, rw, err
}

// statusHijacked stands for the response of a handler that took the connection.
const statusHijacked = 0

func (w *capture) SetReadDeadline(t time.Time) error {
	return w.control(func(rc *http.ResponseController) error { return rc.SetReadDeadline(t) })
}

func (w *capture) SetWriteDeadline(t time.Time) error {
	return w.control(func(rc *http.ResponseController) error { return rc.SetWriteDeadline(t) })
}

// EnableFullDuplex has nothing to do, as the request has no body.
func (w *capture) EnableFullDuplex() error { return nil }

func (w *capture) control(f func(*http.ResponseController) error) error {
	return w.client.use(func(to http.ResponseWriter) error { return f(http.NewResponseController(to)) })
}

// A captureBody is the cache's end of the pipe.
type captureBody struct {
	w      *capture
	routed sync.Once
}

func (b *captureBody) Read(p []byte) (int, error) {
	b.routed.Do(func() { b.w.route <- nil })
	return b.w.pr.Read(p)
}

func (b *captureBody) Close() error { return b.w.pr.Close() }

// SetTrailer adds a trailer to a response whose body has been written.
func SetTrailer(w http.ResponseWriter, trailer http.Header) {
	// Without a flush, net/http would give a short body a length, and no trailer.
	_ = http.NewResponseController(w).Flush()
	for name, values := range trailer {
		w.Header()[http.TrailerPrefix+name] = values
	}
}
