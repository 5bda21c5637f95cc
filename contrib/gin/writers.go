package gincache

import (
	"bufio"
	"errors"
	"net"
	"net/http"
	"sync/atomic"

	"github.com/gin-gonic/gin"
)

// A clientWriter is gin's writer as the cache needs it.
type clientWriter struct {
	http.ResponseWriter
	gin      gin.ResponseWriter
	answered bool

	compressing bool         // earlier middleware has announced a content coding
	streaming   *atomic.Bool // a handler has asked for a flush
}

func newClientWriter(w gin.ResponseWriter) *clientWriter {
	return &clientWriter{ResponseWriter: w, gin: w, compressing: w.Header().Get("Content-Encoding") != ""}
}

// FlushError holds back a flush that only the cache wants until a compressor has
// begun. Gin's may yet send the body plain, after the gzip header that a flush writes.
func (w *clientWriter) FlushError() error {
	if w.compressing && !w.streaming.Load() && (!w.gin.Written() || w.Header().Get("Content-Encoding") == "") {
		return http.ErrNotSupported
	}
	w.gin.Flush()
	return nil
}

func (w *clientWriter) WriteHeader(status int) {
	w.answered = true
	w.gin.WriteHeader(status)
	if status == http.StatusSwitchingProtocols {
		w.gin.WriteHeaderNow() // gin would wait for a body, and a hijack comes next
	}
}

func (w *clientWriter) Unwrap() http.ResponseWriter { return w.gin }

// unwritten is the size that gin reports until the header is sent.
const unwritten = -1

var errFailedMidBody = errors.New("the handler failed after it had begun its response")

// A handlerWriter is the cache's writer as gin's handlers need it. Like gin's own,
// it holds a status back until the body begins.
type handlerWriter struct {
	http.ResponseWriter
	c      *gin.Context
	status int
	size   int

	flushed   *atomic.Bool
	statusSet bool
	failed    bool // an error's status came too late, as it does from Recovery
	errors    int  // how many c had when the header was sent
}

// finish sends a status that no body followed, and returns an error if the handlers failed.
func (w *handlerWriter) finish() error {
	reported := w.c.Errors[min(w.errors, len(w.c.Errors)):].Last()
	switch {
	case !w.Written() && (reported != nil || w.status >= http.StatusBadRequest):
		return unanswered(w.status)
	case !w.Written():
		if w.statusSet {
			w.WriteHeaderNow()
		}
	case reported != nil && errors.Is(reported, http.ErrAbortHandler): // which Recovery has swallowed
		return reported
	case w.status >= http.StatusMultipleChoices || w.status < http.StatusOK:
		// AbortWithError writes first and reports afterwards, so this response is whole.
	case reported != nil && w.c.IsAborted():
		return reported
	case w.failed:
		return errFailedMidBody
	}
	return nil
}

func (w *handlerWriter) Status() int   { return w.status }
func (w *handlerWriter) Size() int     { return w.size }
func (w *handlerWriter) Written() bool { return w.size != unwritten }

func (w *handlerWriter) WriteHeader(status int) {
	if w.Written() {
		w.failed = w.failed || status >= http.StatusInternalServerError
	} else if status > 0 {
		w.status, w.statusSet = status, true
	}
}

func (w *handlerWriter) WriteHeaderNow() {
	if !w.Written() {
		w.size, w.errors = 0, len(w.c.Errors)
		w.ResponseWriter.WriteHeader(w.status)
	}
}

func (w *handlerWriter) Write(p []byte) (int, error) {
	w.WriteHeaderNow()
	n, err := w.ResponseWriter.Write(p)
	w.size += n
	return n, err
}

func (w *handlerWriter) WriteString(s string) (int, error) { return w.Write([]byte(s)) }

func (w *handlerWriter) Flush() {
	w.flushed.Store(true)
	w.WriteHeaderNow()
	_ = http.NewResponseController(w.ResponseWriter).Flush() // the next write reports a broken connection
}

func (w *handlerWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(w.ResponseWriter).Hijack()
	if err == nil && !w.Written() {
		w.status, w.size = http.StatusSwitchingProtocols, 0
	}
	return conn, buffered, err
}

func (w *handlerWriter) CloseNotify() <-chan bool {
	return w.ResponseWriter.(interface{ CloseNotify() <-chan bool }).CloseNotify()
}

func (w *handlerWriter) Pusher() http.Pusher { return nil }

func (w *handlerWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
