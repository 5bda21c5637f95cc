package httpcache

import (
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/body"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/origin"
	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// A reply is the cache's answer to a request, before it takes the form that a
// handler or a RoundTripper needs. It is one of: an order to forward the
// request untouched, the origin's response for this client alone, or a response
// that the cache has put together.
type reply struct {
	cacheStatus rfc.CacheStatus

	forward bool
	call    *origin.Call

	status  int
	fields  field.Block
	hasAge  bool
	age     time.Duration
	part    rfc.Span    // of the body, for Content-Length and Content-Range
	length  int64       // of the whole body
	parts   []body.Part // of a multipart response, with its closing line as the last
	media   string      // its Content-Type
	data    []byte
	body    *body.Reader // instead of data
	trailer field.Block
}

func forwarded(reason string) reply {
	return reply{forward: true, cacheStatus: rfc.CacheStatus{Fwd: reason, Tier: coopcache.TierOrigin}}
}

// shape sets all of a reply but its body, from a response and the request's
// conditions and range. It reports whether a body follows.
func (p *reply) shape(r *http.Request, rec *record.Record) bool {
	p.status, p.fields = rec.Status, rec.Fields
	p.length, p.part = rec.Length, rfc.Span{Start: 0, End: rec.Length}
	if rec.NotModified(r.Header) {
		p.status = http.StatusNotModified
		return false
	}
	if r.Method == http.MethodHead {
		return false
	}
	var spans []rfc.Span
	if p.status, p.part, spans = rec.SelectRange(r.Header); spans != nil {
		p.multipart(rec, spans)
		return true
	}
	if p.status == http.StatusRequestedRangeNotSatisfiable {
		p.fields, p.hasAge = nil, false
		return false
	}
	if rec.ChunkSize == 0 {
		p.data = rec.Body[p.part.Start:p.part.End]
		if p.status != http.StatusPartialContent {
			p.trailer = rec.Trailer
		}
	}
	return p.part.End != 0
}

// multipart makes the reply one of several ranges (RFC 9110 §14.6).
func (p *reply) multipart(rec *record.Record, spans []rfc.Span) {
	boundary := fmt.Sprintf("coopcache-%016x", rec.ID)
	p.media = "multipart/byteranges; boundary=" + boundary
	var typed string
	if media := rec.Fields.Header().Get("Content-Type"); media != "" {
		typed = "Content-Type: " + media + "\r\n"
	}
	for _, span := range spans {
		before := fmt.Appendf(nil, "\r\n--%s\r\n%sContent-Range: %s\r\n\r\n", boundary, typed, span.ContentRange(rec.Length))
		p.parts = append(p.parts, body.Part{Before: before, Span: span})
	}
	p.parts = append(p.parts, body.Part{Before: fmt.Appendf(nil, "\r\n--%s--\r\n", boundary)})
	if rec.ChunkSize == 0 {
		for _, part := range p.parts {
			p.data = append(append(p.data, part.Before...), rec.Body[part.Start:part.End]...)
		}
	}
}

// contentLength returns the length to announce, if there is one. HTTP/1.1
// cannot send a trailer after an announced length.
func (p *reply) contentLength() int64 {
	if p.part.End == field.UnknownLength || len(p.trailer) > 0 || p.status == http.StatusNotModified || p.status == http.StatusNoContent {
		return field.UnknownLength
	}
	if p.parts == nil {
		return p.part.End - p.part.Start
	}
	var total int64
	for _, part := range p.parts {
		total += int64(len(part.Before)) + part.End - part.Start
	}
	return total
}

// setHeader writes the reply's fields to h, with two allocations: one string
// for all the text, and one slice for all the values.
func (p *reply) setHeader(h http.Header) {
	length := p.contentLength()
	if field.Encoded(h) {
		length = field.UnknownLength // as in http.ServeContent: outer middleware is about to compress the body
	}
	b := append(make([]byte, 0, 1024), p.fields...)
	ageAt := len(b)
	b = strconv.AppendInt(b, int64(p.age/time.Second), 10)
	lengthAt := len(b)
	b = strconv.AppendInt(b, length, 10)
	statusAt := len(b)
	text := string(p.cacheStatus.Append(b))

	spare := p.fields.CopyTo(h, text, 3)
	spare[0], spare[1], spare[2] = text[ageAt:lengthAt], text[lengthAt:statusAt], text[statusAt:]
	if p.hasAge {
		h["Age"] = spare[0:1:1]
	}
	if length != field.UnknownLength {
		h["Content-Length"] = spare[1:2:2]
	}
	if p.cacheStatus.Hit || p.cacheStatus.Fwd != "" {
		field.Merge(h, field.CacheStatus, spare[2:3:3])
	}

	switch p.status {
	case http.StatusNotModified:
		for _, name := range []string{"Content-Type", "Content-Encoding", "Content-Language", "Trailer"} {
			delete(h, name)
		}
	case http.StatusPartialContent:
		for _, name := range rfc.PartFields {
			delete(h, name)
		}
		if delete(h, "Trailer"); p.parts != nil {
			h.Set("Content-Type", p.media)
		} else {
			h.Set("Content-Range", p.part.ContentRange(p.length))
		}
		if len(h["Content-Type"]) == 0 {
			h["Content-Type"] = nil // or net/http would guess it from the middle of the body
		}
	case http.StatusRequestedRangeNotSatisfiable:
		h.Set("Content-Range", fmt.Sprintf("bytes */%d", p.length))
	}
}
