package httpcache

import (
	"encoding/binary"
	"maps"
	"net/http"
	"slices"

	"github.com/coopcache/coopcache/internal/wire"
)

// A fieldBlock is a header that is ready to use: the number of all its values,
// then each name with its count of values and those values. An empty header is
// no bytes.
type fieldBlock []byte

func encodeFields(h http.Header) fieldBlock {
	if len(h) == 0 {
		return nil
	}
	total := 0
	for _, values := range h {
		total += len(values)
	}
	b := binary.AppendUvarint(make([]byte, 0, 256), uint64(total))
	for _, name := range slices.Sorted(maps.Keys(h)) {
		b = binary.AppendUvarint(wire.AppendString(b, name), uint64(len(h[name])))
		for _, v := range h[name] {
			b = wire.AppendString(b, v)
		}
	}
	return b
}

func (b fieldBlock) valid() bool {
	if len(b) == 0 {
		return true
	}
	r := wire.NewReader(b)
	left := r.Count(len(b))
	for r.Len() > 0 {
		readBytes(&r)
		for range r.Count(left) {
			readBytes(&r)
			left--
		}
	}
	return r.Err() == nil && left == 0
}

// copyTo sets the fields in h. Names and values are cut from text, a string
// that starts with b, and one slice holds all the values; copyTo returns spare
// more places in it.
func (b fieldBlock) copyTo(h http.Header, text string, spare int) []string {
	if len(b) == 0 {
		return make([]string, spare)
	}
	r := wire.NewReader(b)
	cut := func() string {
		n := len(readBytes(&r))
		end := len(b) - r.Len()
		return text[end-n : end]
	}
	values := make([]string, r.Count(len(b))+spare)
	merge := len(h) > 0
	for r.Len() > 0 {
		name, n := cut(), r.Count(len(values))
		for i := range n {
			values[i] = cut()
		}
		if merge {
			mergeField(h, name, values[:n:n])
		} else {
			h[name] = values[:n:n]
		}
		values = values[n:]
	}
	return values
}

func (b fieldBlock) header() http.Header {
	h := http.Header{}
	b.copyTo(h, string(b), 0)
	return h
}

// mergeField sets a field in a header that outer middleware may have written
// to. It adds to the fields that are lists of independent members.
func mergeField(h http.Header, name string, values []string) {
	switch name {
	case "Vary", "Set-Cookie", "Link", "Via", "Server-Timing", "Content-Security-Policy", cacheStatusField:
		if prior := h[name]; len(prior) > 0 {
			values = slices.Concat(prior, values)
		}
	}
	h[name] = values
}
