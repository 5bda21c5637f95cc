package origin

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/internal/loop"
)

// ErrSilent means that the origin sent nothing for too long.
var ErrSilent = fmt.Errorf("httpcache: the origin was silent for too long: %w", os.ErrDeadlineExceeded)

// Trim cuts a 206 that holds the span got down to the span want, of a body of that length.
func (k *Call) Trim(got, want rfc.Span, length int64) {
	if got == want {
		return
	}
	size := want.End - want.Start
	for _, name := range rfc.PartFields {
		delete(k.Header, name)
	}
	k.Header.Set("Content-Range", want.ContentRange(length))
	k.Header.Set("Content-Length", strconv.FormatInt(size, 10))
	resp := *k.Resp // a handler's goroutine may still use the other
	resp.Header, resp.ContentLength = k.Header, size
	resp.Body = &trimmedBody{ReadCloser: resp.Body, skip: want.Start - got.Start, left: size, rest: got.End - want.End}
	k.Resp, k.trimmed = &resp, true
}

type trimmedBody struct {
	io.ReadCloser
	skip, left, rest int64
}

func (b *trimmedBody) Read(p []byte) (n int, err error) {
	if b.left == 0 {
		_, _ = io.CopyN(io.Discard, b.ReadCloser, min(b.rest, maxDrain)+1) // so that the connection is used again
		return 0, io.EOF
	}
	skipped, err := io.CopyN(io.Discard, b.ReadCloser, b.skip)
	if b.skip -= skipped; err == nil {
		n, err = b.ReadCloser.Read(p[:min(int64(len(p)), b.left)])
	}
	switch b.left -= int64(n); {
	case b.left == 0:
		err = nil
	case errors.Is(err, io.EOF):
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

const maxDrain = 128 << 10

// Body returns the body of a response that is for one client. It ends the call
// when it is closed or, like net/http's, read to its end.
//
// A body with a length fails once the origin has been silent for as long as
// silence. One without may be a stream of events, and can take its time.
func (k *Call) Body(clock coopcache.Clock, silence time.Duration) io.ReadCloser {
	if k.Resp.Body == http.NoBody {
		k.Cancel()
		return http.NoBody
	}
	if k.Length() == field.UnknownLength {
		silence = 0
	}
	return &privateBody{k.Resp.Body, k.Cancel, clock, silence}
}

type privateBody struct {
	body    io.ReadCloser
	cancel  func()
	clock   coopcache.Clock
	silence time.Duration
}

func (b *privateBody) Read(p []byte) (n int, err error) {
	if b.silence > 0 {
		timer := b.clock.AfterFunc(b.silence, b.cancel)
		defer func() {
			if !timer.Stop() && err != nil {
				err = ErrSilent
			}
		}()
	}
	if n, err = b.body.Read(p); err != nil {
		b.cancel()
	}
	return n, err
}

func (b *privateBody) Close() error {
	defer b.cancel()
	return b.body.Close()
}

// HandOver sends the rest of a handler's response straight to its client, and returns when
// the handler has: with its error if the body is whole, and otherwise with why it is not.
// Silence is limited as by [Call.Body].
func (k *Call) HandOver(to http.ResponseWriter, clock coopcache.Clock, silence time.Duration) (returned, cut error) {
	if k.trimmed {
		_, cut = io.Copy(flushingWriter{to}, k.Body(clock, silence))
		return nil, cut
	}
	w := k.capture
	w.route <- to
	if !k.Hijacked() && k.Length() > 0 && w.fallsSilent(clock, silence) {
		k.Cancel()
		<-w.done
		if w.written != k.Length() {
			return nil, ErrSilent
		}
	}
	<-w.done
	return w.returned, w.err
}

// fallsSilent waits until the handler has returned, or has been outside Write for as long as silence.
func (w *capture) fallsSilent(clock coopcache.Clock, silence time.Duration) bool {
	const checks = 8
	tick := make(loop.Signal, 1)
	for quiet, before := 0, w.writes.Load(); quiet < checks; {
		timer := clock.AfterFunc(silence/checks, tick.Raise)
		select {
		case <-w.done:
			timer.Stop()
			return false
		case <-tick:
		}
		now := w.writes.Load()
		if quiet++; now != before || now%2 == 1 {
			quiet = 0
		}
		before = now
	}
	return true
}

type flushingWriter struct{ to http.ResponseWriter }

func (w flushingWriter) Write(b []byte) (int, error) {
	n, err := w.to.Write(b)
	_ = Flush(w.to) // the next write reports a broken connection
	return n, err
}
