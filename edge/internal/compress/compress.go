// Package compress encodes an origin's responses on their way into the cache, so that
// each is encoded once however many clients get it.
package compress

import (
	"bytes"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// minBytes is the least that is worth encoding.
const minBytes = 256

type encoder interface {
	io.WriteCloser
	Flush() error
	Reset(io.Writer)
}

// A worker is an encoder with its buffers.
type worker struct {
	encoder
	in  [32 << 10]byte
	out bytes.Buffer
}

var workers = map[string]*sync.Pool{
	"gzip": {New: func() any { return &worker{encoder: gzip.NewWriter(nil)} }},
	"zstd": {New: func() any {
		// These options are valid. Browsers refuse a window over 8 MiB (RFC 9659).
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1<<20), zstd.WithZeroFrames(true))
		return &worker{encoder: e}
	}},
}

// Known reports whether there is an encoder for a coding.
func Known(coding string) bool { return workers[coding] != nil }

// Response encodes resp with the first of codings that the request accepts, if it is
// text that the origin has left plain.
func Response(resp *http.Response, request *http.Request, codings []string) {
	h := resp.Header
	if resp.StatusCode == http.StatusNotModified {
		confirm(h, request.Header)
		return
	}
	if !isText(h.Get("Content-Type")) || len(h["Content-Encoding"]) > 0 || hasMember(h["Cache-Control"], "no-transform") {
		return
	}
	if resp.StatusCode != http.StatusPartialContent && (resp.StatusCode != http.StatusOK || resp.ContentLength >= 0 && resp.ContentLength < minBytes) {
		return
	}
	vary(h) // a plain response too, or it would be stored for every client
	i := slices.IndexFunc(codings, func(coding string) bool { return accepts(request.Header["Accept-Encoding"], coding) })
	if i < 0 || resp.StatusCode != http.StatusOK {
		return
	}
	h.Set("Content-Encoding", codings[i])
	for _, name := range []string{"Content-Length", "Accept-Ranges", "Content-Md5", "Digest", "Content-Digest", "Repr-Digest"} {
		delete(h, name)
	}
	if tag := h.Get("Etag"); tag != "" && !strings.HasPrefix(tag, "W/") {
		h.Set("Etag", encodedTag(tag, codings[i]))
	}
	if request.Method != http.MethodHead {
		resp.Body = &body{source: resp.Body, pool: workers[codings[i]], live: resp.ContentLength < 0}
	}
	resp.ContentLength = -1
}

// encodedTag makes W/"1-gzip" of "1". It is weak because these are other bytes, for
// which no range may be taken from the origin.
func encodedTag(tag, coding string) string {
	if inner, quoted := strings.CutSuffix(tag, `"`); quoted {
		return "W/" + inner + "-" + coding + `"`
	}
	return "W/" + tag
}

var encodedTags = regexp.MustCompile(`W/("[^"]*)-(?:gzip|zstd)"`)

// Request returns r with the entity tags that the origin knows. Many an origin
// compares them letter by letter, and would never answer 304 to those of [Response].
func Request(r *http.Request) *http.Request {
	if tags := strings.Join(r.Header["If-None-Match"], ", "); encodedTags.MatchString(tags) {
		r = r.Clone(r.Context())
		r.Header.Set("If-None-Match", encodedTags.ReplaceAllString(tags, `$1"`))
	}
	return r
}

// confirm makes a 304 fit the response that it confirms, which may have been encoded here.
func confirm(h, request http.Header) {
	for coding := range workers {
		if tag := encodedTag(h.Get("Etag"), coding); hasMember(request["If-None-Match"], tag) {
			h.Set("Etag", tag)
		}
	}
	if len(h["Vary"]) > 0 { // it replaces the stored one
		vary(h)
	}
}

func vary(h http.Header) {
	if !hasMember(h["Vary"], "Accept-Encoding") {
		h.Add("Vary", "Accept-Encoding")
	}
}

func hasMember(lines []string, want string) bool {
	for _, line := range lines {
		for member := range strings.SplitSeq(line, ",") {
			if strings.EqualFold(strings.TrimSpace(member), want) {
				return true
			}
		}
	}
	return false
}

// accepts wants the coding by name, since some clients that send "*" decode nothing.
func accepts(lines []string, coding string) bool {
	for member := range strings.SplitSeq(strings.ToLower(strings.Join(lines, ",")), ",") {
		name, weight, weighted := strings.Cut(strings.ReplaceAll(member, " ", ""), ";q=")
		if name == coding {
			q, _ := strconv.ParseFloat(weight, 64)
			return !weighted || q > 0
		}
	}
	return false
}

func isText(contentType string) bool {
	media, _, _ := strings.Cut(strings.ToLower(contentType), ";")
	switch media = strings.TrimSpace(media); media {
	case "text/event-stream":
		return false
	case "application/json", "application/javascript", "application/x-javascript", "application/xml", "application/wasm",
		"application/x-ndjson", "application/vnd.apple.mpegurl", "font/ttf", "font/otf", "image/x-icon", "image/vnd.microsoft.icon":
		return true
	}
	return strings.HasPrefix(media, "text/") || strings.HasSuffix(media, "+json") || strings.HasSuffix(media, "+xml")
}

// A body encodes its source as it is read.
type body struct {
	source io.ReadCloser
	pool   *sync.Pool
	live   bool // the source has no length, and may pause for long

	worker *worker // from the first read until the last
	err    error   // of the source, once it has ended
}

func (b *body) Read(p []byte) (int, error) {
	if b.worker == nil && b.err == nil {
		b.worker = b.pool.Get().(*worker)
		b.worker.Reset(&b.worker.out)
	}
	w := b.worker
	if w == nil {
		return 0, b.err
	}
	for w.out.Len() == 0 && b.err == nil {
		var n int
		n, b.err = b.source.Read(w.in[:])
		_, _ = w.Write(w.in[:n]) // a Buffer takes everything
		// A cut source leaves the stream without its end, so that no decoder takes it for whole.
		if b.err == io.EOF { //nolint:errorlint // Read returns it unwrapped
			_ = w.Close()
		} else if b.live {
			_ = w.Flush()
		}
	}
	if w.out.Len() > 0 {
		return w.out.Read(p)
	}
	b.worker = nil
	b.pool.Put(w)
	return 0, b.err
}

func (b *body) Close() error { return b.source.Close() }
