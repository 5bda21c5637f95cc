package httpcache

import (
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/coopcache/coopcache"
)

// A reply is the cache's answer to a request, before it takes the form that a
// handler or a RoundTripper needs. It is one of: an order to forward the
// request untouched, the origin's response for this client alone, or a response
// that the cache has put together.
type reply struct {
	cacheStatus cacheStatus

	forward bool
	call    *call

	status  int
	fields  fieldBlock
	hasAge  bool
	age     time.Duration
	part    span  // of the body, for Content-Length and Content-Range
	length  int64 // of the whole body
	data    []byte
	body    *body // instead of data
	trailer fieldBlock
}

func forwarded(reason string) reply {
	return reply{forward: true, cacheStatus: cacheStatus{fwd: reason, tier: coopcache.TierOrigin}}
}

// shape sets all of a reply but its body, from a response and the request's
// conditions and range. It reports whether a body follows.
func (p *reply) shape(r *http.Request, rec *record) bool {
	p.status, p.fields = rec.status, rec.fields
	p.length, p.part = rec.length, span{0, rec.length}
	if rec.notModified(r.Header) {
		p.status = http.StatusNotModified
		return false
	}
	if r.Method == http.MethodHead {
		return false
	}
	p.status, p.part = rec.selectRange(r.Header)
	if p.status == http.StatusRequestedRangeNotSatisfiable {
		p.fields, p.hasAge = nil, false
		return false
	}
	if rec.chunkSize == 0 {
		p.data = rec.body[p.part.start:p.part.end]
		if p.status != http.StatusPartialContent {
			p.trailer = rec.trailer
		}
	}
	return p.part.end != 0
}

// contentLength returns the length to announce, or unknownLength. HTTP/1.1
// cannot send a trailer after an announced length.
func (p *reply) contentLength() int64 {
	if p.part.end == unknownLength || len(p.trailer) > 0 || p.status == http.StatusNotModified || p.status == http.StatusNoContent {
		return unknownLength
	}
	return p.part.end - p.part.start
}

// setHeader writes the reply's fields to h, with two allocations: one string
// for all the text, and one slice for all the values.
func (p *reply) setHeader(h http.Header) {
	length := p.contentLength()
	if encoded(h) {
		length = unknownLength // as in http.ServeContent: outer middleware is about to compress the body
	}
	b := append(make([]byte, 0, 1024), p.fields...)
	ageAt := len(b)
	b = strconv.AppendInt(b, int64(p.age/time.Second), 10)
	lengthAt := len(b)
	b = strconv.AppendInt(b, length, 10)
	statusAt := len(b)
	text := string(p.cacheStatus.append(b))

	spare := p.fields.copyTo(h, text, 3)
	spare[0], spare[1], spare[2] = text[ageAt:lengthAt], text[lengthAt:statusAt], text[statusAt:]
	if p.hasAge {
		h["Age"] = spare[0:1:1]
	}
	if length != unknownLength {
		h["Content-Length"] = spare[1:2:2]
	}
	if p.cacheStatus.hit || p.cacheStatus.fwd != "" {
		mergeField(h, cacheStatusField, spare[2:3:3])
	}

	switch p.status {
	case http.StatusNotModified:
		for _, name := range []string{"Content-Type", "Content-Encoding", "Content-Language", "Trailer"} {
			delete(h, name)
		}
	case http.StatusPartialContent:
		h.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", p.part.start, p.part.end-1, p.length))
		for _, name := range []string{"Content-Digest", "Content-Md5", "Trailer"} {
			delete(h, name)
		}
		if len(h["Content-Type"]) == 0 {
			h["Content-Type"] = nil // or net/http would guess it from the middle of the body
		}
	case http.StatusRequestedRangeNotSatisfiable:
		h.Set("Content-Range", fmt.Sprintf("bytes */%d", p.length))
	}
}
