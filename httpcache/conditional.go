package httpcache

import (
	"net/http"
	"strconv"
	"strings"
	"time"
)

func strongTag(etag string) bool {
	return len(etag) >= 2 && etag[0] == '"' && etag[len(etag)-1] == '"'
}

// weakMatch is the weak comparison of RFC 9110 §8.8.3.2.
func weakMatch(a, b string) bool {
	return a != "" && strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/")
}

func conditional(h http.Header) bool {
	return len(h["If-None-Match"]) > 0 || len(h["If-Modified-Since"]) > 0
}

// notModified evaluates a request's conditions against a stored response (RFC 9111 §4.3.2).
func (rec *record) notModified(h http.Header) bool {
	if rec.status >= 300 {
		return false
	}
	if lines := h["If-None-Match"]; len(lines) > 0 {
		for etag := range members(lines) {
			if etag == "*" || weakMatch(etag, string(rec.etag)) {
				return true
			}
		}
		return false
	}
	since, ok := parseDate(h["If-Modified-Since"], rec.received)
	return ok && rec.modified <= since.Unix()
}

func (rec *record) lastModified() string {
	return time.Unix(rec.modified, 0).UTC().Format(http.TimeFormat)
}

// askIfModified replaces a request's conditions by the validators of a stored
// response (RFC 9111 §4.3.1).
func (rec *record) askIfModified(h http.Header) {
	delete(h, "If-None-Match")
	delete(h, "If-Modified-Since")
	if len(rec.etag) > 0 {
		h.Set("If-None-Match", string(rec.etag))
	}
	if rec.flags.has(flagLastModified) {
		h.Set("If-Modified-Since", rec.lastModified())
	}
}

// confirmedBy reports whether a 304 is about the stored response (RFC 9111 §4.3.4).
// Tags are compared weakly, since a server that compresses weakens only that of its 200.
func (rec *record) confirmedBy(h http.Header) bool {
	if etag := h.Get("Etag"); etag != "" && len(rec.etag) > 0 {
		return weakMatch(etag, string(rec.etag))
	}
	modified, dated := parseDate(h["Last-Modified"], rec.received)
	return !dated || !rec.flags.has(flagLastModified) || modified.Unix() == rec.modified
}

// sameValidators reports whether a response has exactly the validators of a stored one.
func (rec *record) sameValidators(h http.Header) bool {
	if len(rec.etag) > 0 || h.Get("Etag") != "" {
		return h.Get("Etag") == string(rec.etag)
	}
	modified, dated := parseDate(h["Last-Modified"], rec.received)
	return dated == rec.flags.has(flagLastModified) && (!dated || modified.Unix() == rec.modified)
}

// A span is the bytes of a body from start up to end. An end of unknownLength
// is wherever the body ends.
type span struct{ start, end int64 }

// selectRange returns the status and the bytes that answer a GET (RFC 9110
// §14.2). Several ranges get the whole body, as that section allows.
func (rec *record) selectRange(h http.Header) (int, span) {
	whole := span{0, rec.length}
	lines := h["Range"]
	if len(lines) != 1 || rec.status != http.StatusOK || rec.length <= 0 || !rec.ifRange(h["If-Range"]) {
		return rec.status, whole
	}
	unit, spec, _ := strings.Cut(lines[0], "=")
	from, to, dash := strings.Cut(strings.Trim(spec, " \t"), "-")
	first, hasFirst := parseOffset(from)
	last, hasLast := parseOffset(to)
	var part span
	switch {
	case !dash || !strings.EqualFold(unit, "bytes"):
		return rec.status, whole
	case from == "" && hasLast:
		part = span{max(rec.length-last, 0), rec.length}
	case hasFirst && to == "":
		part = span{first, rec.length}
	case hasFirst && hasLast && first <= last:
		part = span{first, min(last, rec.length-1) + 1}
	default:
		return rec.status, whole
	}
	if part.start >= rec.length {
		return http.StatusRequestedRangeNotSatisfiable, span{}
	}
	return http.StatusPartialContent, part
}

// ifRange reports whether a range applies (RFC 9110 §13.1.5).
func (rec *record) ifRange(lines []string) bool {
	if len(lines) == 0 {
		return true
	}
	if strongTag(lines[0]) {
		return lines[0] == string(rec.etag)
	}
	date, ok := parseDate(lines, rec.received)
	return ok && rec.flags.has(flagLastModified) && date.Unix() == rec.modified &&
		head{header: rec.fields.header(), received: rec.received}.strongDate(date)
}

// offsetBits bounds a length or an offset, so that sums cannot overflow and a record can hold it.
const offsetBits = 61

// parseOffset reads digits. What is too large for any body counts as 2⁶¹.
func parseOffset(s string) (int64, bool) {
	if s == "" || strings.Trim(s, "0123456789") != "" {
		return 0, false
	}
	n, _ := strconv.ParseUint(s, 10, offsetBits)
	return int64(n), true
}

// parseContentRange reads the one range of a 206, and the length of the whole body.
func parseContentRange(h http.Header) (part span, length int64, ok bool) {
	spec, isBytes := strings.CutPrefix(h.Get("Content-Range"), "bytes ")
	spec, total, _ := strings.Cut(spec, "/")
	from, to, _ := strings.Cut(spec, "-")
	first, hasFirst := parseOffset(from)
	last, hasLast := parseOffset(to)
	length, hasLength := parseOffset(total)
	return span{first, last + 1}, length, isBytes && hasFirst && hasLast && hasLength && first <= last && last < length
}

// wholeBodyRequest returns a copy of r that is a GET with no range or condition.
func wholeBodyRequest(r *http.Request) *http.Request {
	out := r.Clone(r.Context())
	out.Method = http.MethodGet
	for _, name := range []string{"Range", "If-Range", "If-None-Match", "If-Modified-Since", "Cache-Control"} {
		delete(out.Header, name)
	}
	return out
}
