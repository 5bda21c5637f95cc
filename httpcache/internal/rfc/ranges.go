package rfc

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/httpcache/internal/field"
)

// A Span is the bytes of a body from start up to end. An end of unknownLength
// is wherever the body ends.
type Span struct{ Start, End int64 }

// MaxRanges is how many ranges a request may name. One that names more gets the whole body.
const MaxRanges = 100

// SelectRange returns the status and the bytes that answer a GET (RFC 9110 §14.2).
// If there are several spans it returns the first, and then all of them.
func (resp *Response) SelectRange(h http.Header) (status int, first Span, all []Span) {
	whole := Span{0, resp.Length}
	if len(h["Range"]) == 0 || resp.Status != http.StatusOK || resp.Length <= 0 || !resp.ifRange(h["If-Range"]) {
		return resp.Status, whole, nil
	}
	ranges := parseRanges(h["Range"])
	if ranges == nil {
		return resp.Status, whole, nil
	}
	for _, r := range ranges {
		if part := r.within(resp.Length); part.Start < resp.Length {
			all = append(all, part)
		}
	}
	switch all = withoutOverlap(all); {
	case len(all) == 0:
		return http.StatusRequestedRangeNotSatisfiable, Span{}, nil
	case len(all) == 1:
		return http.StatusPartialContent, all[0], nil
	case field.Encoded(resp.Fields.Header()): // clients would apply the coding to the multipart body
		return resp.Status, whole, nil
	}
	return http.StatusPartialContent, all[0], all
}

// A byteRange is one range of a request. First is -1 for a suffix of last bytes,
// and last is -1 for all that follows first.
type byteRange struct{ first, last int64 }

func (r byteRange) within(length int64) Span {
	switch {
	case r.first < 0:
		return Span{max(length-r.last, 0), length}
	case r.last < 0:
		return Span{r.first, length}
	}
	return Span{r.first, min(r.last, length-1) + 1}
}

// parseRanges reads a Range field. It returns nil for one that must be ignored.
func parseRanges(lines []string) (ranges []byteRange) {
	if len(lines) != 1 {
		return nil
	}
	unit, specs, _ := strings.Cut(lines[0], "=")
	if !strings.EqualFold(unit, "bytes") {
		return nil
	}
	for spec := range field.Members([]string{specs}) {
		from, to, dash := strings.Cut(spec, "-")
		first, hasFirst := field.ParseOffset(from)
		last, hasLast := field.ParseOffset(to)
		switch {
		case !dash || len(ranges) == MaxRanges:
			return nil
		case from == "" && hasLast:
			first = -1
		case hasFirst && to == "":
			last = -1
		case !hasFirst || !hasLast || first > last:
			return nil
		}
		ranges = append(ranges, byteRange{first, last})
	}
	return ranges
}

// withoutOverlap returns spans as they are if none overlaps another, and otherwise
// in order and joined. So no request gets a byte twice.
func withoutOverlap(spans []Span) []Span {
	if len(spans) < 2 {
		return spans
	}
	sorted := slices.SortedFunc(slices.Values(spans), func(a, b Span) int { return cmp.Compare(a.Start, b.Start) })
	joined := sorted[:1]
	for _, next := range sorted[1:] {
		if last := &joined[len(joined)-1]; next.Start < last.End {
			last.End = max(last.End, next.End)
		} else {
			joined = append(joined, next)
		}
	}
	if len(joined) == len(spans) {
		return spans
	}
	return joined
}

// WidenRange returns a Range field for the chunks that hold the first range of a
// request, or "" if it has none.
func WidenRange(h http.Header, chunkSize int64) string {
	ranges := parseRanges(h["Range"])
	if ranges == nil {
		return ""
	}
	r := ranges[0]
	switch start := r.first / chunkSize * chunkSize; {
	case r.first < 0:
		return fmt.Sprintf("bytes=-%d", r.last+chunkSize-1)
	case r.last < 0:
		return fmt.Sprintf("bytes=%d-", start)
	default:
		return fmt.Sprintf("bytes=%d-%d", start, (r.last/chunkSize+1)*chunkSize-1)
	}
}

// ContentRange returns the field that describes a span of a body.
func (s Span) ContentRange(length int64) string {
	return fmt.Sprintf("bytes %d-%d/%d", s.Start, s.End-1, length)
}

// PartFields describe the bytes of one response, and are not true of another part of its body.
var PartFields = []string{"Content-Range", "Content-Digest", "Content-Md5"}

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
// It reports false for a range that Content-Length belies.
func ParseContentRange(h http.Header) (part Span, length int64, ok bool) {
	spec, isBytes := strings.CutPrefix(h.Get("Content-Range"), "bytes ")
	spec, total, _ := strings.Cut(spec, "/")
	from, to, _ := strings.Cut(spec, "-")
	first, hasFirst := field.ParseOffset(from)
	last, hasLast := field.ParseOffset(to)
	length, hasLength := field.ParseOffset(total)
	size := field.DeclaredLength(h)
	fits := size == field.UnknownLength || size == last+1-first || field.Encoded(h) // the range alone may have been compressed
	return Span{first, last + 1}, length, isBytes && hasFirst && hasLast && hasLength && first <= last && last < length && fits
}

// Partial reports whether a response has only part of a body. Some origins send a range as a 200.
func (h Head) Partial() bool {
	part, length, ok := ParseContentRange(h.Header)
	return h.Status == http.StatusPartialContent || h.Status == http.StatusOK && ok && part != Span{End: length}
}

// OneRange reports whether a request asks for one range and sets no condition on it.
// Only the answer to that shows whether an origin serves ranges.
func OneRange(h http.Header) bool {
	return len(parseRanges(h["Range"])) == 1 && len(h["If-Range"]) == 0
}
