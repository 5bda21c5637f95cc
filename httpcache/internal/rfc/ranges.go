package rfc

import (
	"net/http"
	"strings"

	"github.com/coopcache/coopcache/httpcache/internal/field"
)

// A Span is the bytes of a body from start up to end. An end of unknownLength
// is wherever the body ends.
type Span struct{ Start, End int64 }

// SelectRange returns the status and the bytes that answer a GET (RFC 9110
// §14.2). Several ranges get the whole body, as that section allows.
func (resp *Response) SelectRange(h http.Header) (int, Span) {
	whole := Span{0, resp.Length}
	lines := h["Range"]
	if len(lines) != 1 || resp.Status != http.StatusOK || resp.Length <= 0 || !resp.ifRange(h["If-Range"]) {
		return resp.Status, whole
	}
	unit, spec, _ := strings.Cut(lines[0], "=")
	from, to, dash := strings.Cut(strings.Trim(spec, " \t"), "-")
	first, hasFirst := field.ParseOffset(from)
	last, hasLast := field.ParseOffset(to)
	var part Span
	switch {
	case !dash || !strings.EqualFold(unit, "bytes"):
		return resp.Status, whole
	case from == "" && hasLast:
		part = Span{max(resp.Length-last, 0), resp.Length}
	case hasFirst && to == "":
		part = Span{first, resp.Length}
	case hasFirst && hasLast && first <= last:
		part = Span{first, min(last, resp.Length-1) + 1}
	default:
		return resp.Status, whole
	}
	if part.Start >= resp.Length {
		return http.StatusRequestedRangeNotSatisfiable, Span{}
	}
	return http.StatusPartialContent, part
}

// ifRange reports whether a range applies (RFC 9110 §13.1.5).
func (resp *Response) ifRange(lines []string) bool {
	if len(lines) == 0 {
		return true
	}
	if strongTag(lines[0]) {
		return lines[0] == string(resp.ETag)
	}
	date, ok := field.ParseDate(lines, resp.Received)
	return ok && resp.Flags.Has(FlagLastModified) && date.Unix() == resp.Modified &&
		Head{Header: resp.Fields.Header(), Received: resp.Received}.strongDate(date)
}

// ParseContentRange reads the one range of a 206, and the length of the whole body.
func ParseContentRange(h http.Header) (part Span, length int64, ok bool) {
	spec, isBytes := strings.CutPrefix(h.Get("Content-Range"), "bytes ")
	spec, total, _ := strings.Cut(spec, "/")
	from, to, _ := strings.Cut(spec, "-")
	first, hasFirst := field.ParseOffset(from)
	last, hasLast := field.ParseOffset(to)
	length, hasLength := field.ParseOffset(total)
	return Span{first, last + 1}, length, isBytes && hasFirst && hasLast && hasLength && first <= last && last < length
}
