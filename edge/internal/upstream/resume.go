package upstream

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/zeebo/xxh3"
)

// An origin that dies in the middle of a body should cost a retry, and not the request.
// A small body is read before its header is passed on, so the whole request can be
// repeated. A larger one is taken up at another origin where it broke off.
const (
	wholeBytes   = 64 << 10
	wholeTimeout = time.Minute
)

// readWhole reads a small body into memory, and reports whether nothing of it is left to come.
func readWhole(resp *http.Response) (bool, error) {
	if resp.ContentLength == 0 || resp.Body == http.NoBody || resp.StatusCode == http.StatusNotModified {
		return true, nil
	}
	if resp.ContentLength < 0 || resp.ContentLength > wholeBytes {
		return false, nil
	}
	source := resp.Body
	defer source.Close()
	defer time.AfterFunc(wholeTimeout, func() { source.Close() }).Stop()
	// The spare room lets the reader meet the end, and with it any trailer.
	whole := bytes.NewBuffer(make([]byte, 0, resp.ContentLength+bytes.MinRead))
	_, err := whole.ReadFrom(source)
	resp.Body = io.NopCloser(whole)
	return true, err
}

// identity lists the fields in which two answers must agree to be the same response.
var identity = []string{"Etag", "Last-Modified", "Content-Type", "Content-Encoding"}

// A resumable is a body that goes on from another origin when its own fails.
type resumable struct {
	attempt *attempt
	first   http.Response // as it came, before anyone changed its header
	read    int64
	sum     xxh3.Hasher // of what has been read

	mu     sync.Mutex // Close may come during a Read
	source io.ReadCloser
	closed bool
}

// makeResumable leaves alone a live feed, and a response whose cookie or trailer belongs to its body.
func makeResumable(resp *http.Response, a *attempt) {
	h := resp.Header
	if resp.StatusCode != http.StatusOK && resp.StatusCode != http.StatusPartialContent || len(h["Set-Cookie"])+len(resp.Trailer) > 0 ||
		strings.HasPrefix(h.Get("Content-Type"), "text/event-stream") {
		return
	}
	b := &resumable{attempt: a, source: resp.Body}
	b.first = http.Response{StatusCode: resp.StatusCode, ContentLength: resp.ContentLength, Header: http.Header{"Content-Range": h["Content-Range"]}}
	for _, name := range identity {
		b.first.Header[name] = slices.Clone(h[name])
	}
	resp.Body = b
}

func (b *resumable) Read(p []byte) (int, error) {
	for {
		n, err := b.source.Read(p)
		b.read += int64(n)
		_, _ = b.sum.Write(p[:n]) // it cannot fail
		if err == nil || err == io.EOF || !b.resume(err) {
			return n, err
		}
		if n > 0 {
			return n, nil
		}
	}
}

// resume reports whether another origin has taken over.
func (b *resumable) resume(cause error) bool {
	a := b.attempt
	if a.request.Context().Err() != nil || !b.replace(http.NoBody) {
		return false
	}
	r, tag := a.request, b.first.Header.Get("Etag")
	if b.first.StatusCode == http.StatusOK && b.read < b.first.ContentLength && strings.HasPrefix(tag, `"`) && len(b.first.Header["Content-Encoding"]) == 0 {
		r = r.Clone(r.Context())
		r.Header.Set("Range", fmt.Sprintf("bytes=%d-", b.read))
		r.Header.Set("If-Range", tag)
	}
	for a.origin.fail(cause); a.next(); {
		resp, err := a.send(a.origin, r) //nolint:bodyclose // replace takes it over
		if err != nil && r.Context().Err() != nil {
			break
		}
		a.origin.note(resp, err)
		if err == nil && b.replace(resp.Body) && b.join(resp, r != a.request) == nil {
			return true
		}
	}
	b.replace(failedBody{cause})
	return false
}

var errDiffers = errors.New("another response")

// join reads resp up to where the body broke off. What has been passed on must be its
// start too, so the reader gets the whole of one response, and never a mix of two.
func (b *resumable) join(resp *http.Response, ranged bool) error {
	same := func(name string) bool { return slices.Equal(resp.Header[name], b.first.Header[name]) }
	length := b.first.ContentLength
	switch {
	case slices.ContainsFunc(identity, func(name string) bool { return !same(name) }):
		return errDiffers
	case ranged && resp.StatusCode == http.StatusPartialContent && resp.ContentLength == length-b.read &&
		resp.Header.Get("Content-Range") == fmt.Sprintf("bytes %d-%d/%d", b.read, length-1, length):
		return nil
	case resp.StatusCode != b.first.StatusCode || length >= 0 && resp.ContentLength != length || !same("Content-Range"):
		return errDiffers
	}
	var sum xxh3.Hasher
	if _, err := io.CopyN(&sum, resp.Body, b.read); err != nil || sum.Sum128() != b.sum.Sum128() {
		return errDiffers
	}
	return nil
}

// replace closes the source, and puts next in its place unless the body has been closed.
func (b *resumable) replace(next io.ReadCloser) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		next.Close()
		return false
	}
	b.source.Close()
	b.source = next
	return true
}

func (b *resumable) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	return b.source.Close()
}

type failedBody struct{ err error }

func (f failedBody) Read([]byte) (int, error) { return 0, f.err }
func (failedBody) Close() error               { return nil }
