package rfc

import (
	"net/http"
	"strings"
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/field"
)

func strongTag(etag string) bool {
	return len(etag) >= 2 && etag[0] == '"' && etag[len(etag)-1] == '"'
}

// weakMatch is the weak comparison of RFC 9110 §8.8.3.2.
func weakMatch(a, b string) bool {
	return a != "" && strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/")
}

// Conditional reports whether a request can be answered by a 304.
func Conditional(h http.Header) bool {
	return len(h["If-None-Match"]) > 0 || len(h["If-Modified-Since"]) > 0
}

// NotModified evaluates a request's conditions against a stored response (RFC 9111 §4.3.2).
func (resp *Response) NotModified(h http.Header) bool {
	if resp.Status >= 300 {
		return false
	}
	if lines := h["If-None-Match"]; len(lines) > 0 {
		for etag := range field.Members(lines) {
			if etag == "*" || weakMatch(etag, string(resp.ETag)) {
				return true
			}
		}
		return false
	}
	since, ok := field.ParseDate(h["If-Modified-Since"], resp.Received)
	return ok && resp.Modified <= since.Unix()
}

// LastModified returns the time of the last change as an HTTP date.
func (resp *Response) LastModified() string {
	return time.Unix(resp.Modified, 0).UTC().Format(http.TimeFormat)
}

// AskIfModified replaces a request's conditions by the validators of a stored
// response (RFC 9111 §4.3.1).
func (resp *Response) AskIfModified(h http.Header) {
	delete(h, "If-None-Match")
	delete(h, "If-Modified-Since")
	if len(resp.ETag) > 0 {
		h.Set("If-None-Match", string(resp.ETag))
	}
	if resp.Flags.Has(FlagLastModified) {
		h.Set("If-Modified-Since", resp.LastModified())
	}
}

// ConfirmedBy reports whether a 304 is about the stored response (RFC 9111 §4.3.4).
// Tags are compared weakly, since a server that compresses weakens only that of its 200.
func (resp *Response) ConfirmedBy(h http.Header) bool {
	if etag := h.Get("Etag"); etag != "" && len(resp.ETag) > 0 {
		return weakMatch(etag, string(resp.ETag))
	}
	modified, dated := field.ParseDate(h["Last-Modified"], resp.Received)
	return !dated || !resp.Flags.Has(FlagLastModified) || modified.Unix() == resp.Modified
}

// SameValidators reports whether a response has exactly the validators of a stored one.
func (resp *Response) SameValidators(h http.Header) bool {
	if len(resp.ETag) > 0 || h.Get("Etag") != "" {
		return h.Get("Etag") == string(resp.ETag)
	}
	modified, dated := field.ParseDate(h["Last-Modified"], resp.Received)
	return dated == resp.Flags.Has(FlagLastModified) && (!dated || modified.Unix() == resp.Modified)
}
