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
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/work"
)

var (
	// ErrCut means that a handler failed after it had begun its response.
	ErrCut = errors.New("httpcache: the handler failed in the middle of its response")

	errHandlerExited = errors.New("httpcache: the origin's goroutine exited")
)

// A capture is the ResponseWriter of a wrapped handler, and makes a Response of
// what it writes. After the header the handler waits to learn where its body
// goes: through a pipe to the cache, or straight to the one client it is for.
type capture struct {
	ctx       context.Context
	cancel    func()
	visit     *Visit
	forClient bool // it may borrow the client's writer
	header    http.Header
	pr        *io.PipeReader
	pw        *io.PipeWriter

	head   chan *http.Response
	route  chan http.ResponseWriter // nil for the pipe
	writes atomic.Int64             // starts and ends of writes to the client, so odd during one
	cut    atomic.Bool              // the handler showed that its body failed, though it may return as usual

	done     chan struct{} // closed when the handler has returned, and these are set
	err      error         // why its body is not whole
	returned error

	// Of the handler's goroutine, and once that is done of the request's.
	resp       *http.Response
	announced  []string // its Trailer field
	direct     http.ResponseWriter
	handedBack http.ResponseWriter // see Silence
	finished   bool
	hijacked   bool
	written    int64
	sniffed    bool   // the server may guess a Content-Type from the next bytes in the pipe
	start      []byte // so they wait here until there are enough
}

// sniffBytes is how much [http.DetectContentType] reads.
const sniffBytes = 512

func newCapture(scope work.Scope, visit *Visit, forClient bool) *capture {
	w := &capture{
		ctx: scope.Ctx, cancel: scope.Cancel, visit: visit, forClient: forClient, header: http.Header{},
		head: make(chan *http.Response, 1), route: make(chan http.ResponseWriter, 1), done: make(chan struct{}),
	}
	w.pr, w.pw = io.Pipe()
	return w
}

// serve starts the handler, and returns when it has written its header.
func (w *capture) serve(o *Origin, r *http.Request) (*http.Response, error) {
	r = r.WithContext(&handlerContext{w.ctx, w})
	r.Body = http.NoBody // the server's own is not to be read once the request is over
	next := *o
	if err := w.visit.Go(o.Pool, w.cancel, func() { w.run(&next, r) }); err != nil {
		return nil, err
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

func (w *capture) run(o *Origin, r *http.Request) {
	stop := context.AfterFunc(w.ctx, func() { w.pw.CloseWithError(context.Cause(w.ctx)) })
	w.err = errHandlerExited
	defer func() {
		if v := recover(); v != nil {
			w.err = o.Pool.Recovered(v)
		}
		stop()
		w.finished = true
		w.pw.CloseWithError(w.err)
		close(w.done)
	}()
	if w.visit.takeTurn(w); w.ctx.Err() == nil {
		w.returned = o.Serve(w, r)
	}
	if w.err = w.verdict(o); w.err == nil && !w.hijacked {
		w.passTrailer()
	}
}

// verdict returns why the response of a handler that has returned is not whole.
func (w *capture) verdict(o *Origin) error {
	// A handler that the cache has cancelled may return as if it had finished.
	if w.ctx.Err() != nil && !w.hijacked && (w.direct == nil || o.Pool.Closed()) {
		return context.Cause(w.ctx)
	}
	if w.resp == nil {
		silence := &Silence{Err: w.returned, capture: w}
		if w.returned != nil {
			silence.Status = http.StatusInternalServerError
			if o.Status != nil {
				silence.Status = o.Status(w.returned)
			}
		}
		return silence
	}
	_ = w.passStart() // fails only if no one reads the body
	switch length := w.resp.ContentLength; {
	case w.hijacked || length == w.written:
	case w.returned != nil && (w.direct == nil || w.resp.StatusCode < http.StatusBadRequest):
		return fmt.Errorf("%w: %w", ErrCut, w.returned)
	case w.cut.Load():
		return ErrCut
	case w.direct == nil && length != field.UnknownLength:
		return io.ErrUnexpectedEOF
	}
	return nil
}

func (w *capture) passTrailer() {
	trailer := http.Header{}
	for name := range field.Members(w.announced) {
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
	switch {
	case w.handedBack != nil:
		w.handedBack.WriteHeader(status)
		return
	case w.finished:
		return
	case w.resp != nil:
		// Too late for an error page, which is how most recovery middleware reports a panic.
		if status >= http.StatusInternalServerError && w.resp.StatusCode < http.StatusBadRequest {
			w.cut.Store(true)
		}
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
	w.announced = header["Trailer"]
	w.head <- w.resp
	select {
	case w.direct = <-w.route:
	case <-w.ctx.Done():
	}
}

// inform passes a 1xx response to the leader alone, and leaves none of its fields behind.
func (w *capture) inform(status int) {
	if !w.visit.interim {
		return
	}
	_ = w.borrow(func(to http.ResponseWriter) error {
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
	if w.handedBack != nil {
		return w.handedBack.Write(b)
	}
	w.WriteHeader(http.StatusOK)
	switch {
	case w.hijacked:
		return 0, http.ErrHijacked
	case w.finished: // the client has had its answer from the store
		return len(b), nil
	case w.direct != nil:
		w.written += int64(len(b))
		w.writes.Add(1)
		defer w.writes.Add(1)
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

// ReadFrom notes a source that fails. Many proxies drop the error of their [io.Copy].
func (w *capture) ReadFrom(src io.Reader) (total int64, err error) {
	buf := copyBuffers.Get().(*copyBuffer)
	defer copyBuffers.Put(buf)
	for {
		n, readErr := src.Read(buf[:])
		if n > 0 {
			n, err = w.Write(buf[:n])
			total += int64(n)
		}
		switch {
		case err != nil || readErr == io.EOF:
			return total, err
		case readErr != nil:
			if w.resp != nil {
				w.cut.Store(true)
			}
			return total, readErr
		}
	}
}

type copyBuffer [32 << 10]byte

var copyBuffers = sync.Pool{New: func() any { return new(copyBuffer) }}

// CloseNotify reports when no one wants the response any more.
func (w *capture) CloseNotify() <-chan bool { return CloseNotify(w.ctx) }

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
	if w.handedBack != nil {
		return Flush(w.handedBack)
	}
	switch w.WriteHeader(http.StatusOK); {
	case w.finished:
		return nil
	case w.direct != nil:
		w.writes.Add(1)
		defer w.writes.Add(1)
		return Flush(w.direct)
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
	return w.borrow(func(to http.ResponseWriter) error { return f(http.NewResponseController(to)) })
}

func (w *capture) borrow(f func(http.ResponseWriter) error) error {
	if !w.forClient {
		return http.ErrNotSupported
	}
	return w.visit.borrow(f)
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
