package field

import (
	"encoding/binary"
	"maps"
	"net/http"
	"slices"

	"github.com/coopcache/coopcache/internal/wire"
)

// A Block is a header that is ready to use: the number of all its values,
// then each name with its count of values and those values. An empty header is
// no bytes.
type Block []byte

// Encode returns the block of a header.
func Encode(h http.Header) Block {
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

// number returns the varint at b[at], and where it ends. One that is cut short,
// or larger than the block, comes back as one that no block has room for.
func (b Block) number(at int) (n, end int) {
	if at < len(b) && b[at] < 0x80 {
		return int(b[at]), at + 1
	}
	return b.longNumber(at)
}

func (b Block) longNumber(at int) (n, end int) {
	v, size := binary.Uvarint(b[min(at, len(b)):])
	if size <= 0 || v > uint64(len(b)) {
		return len(b) + 1, len(b) + 1
	}
	return int(v), at + size
}

// Valid reports whether copyTo can walk the block without checks of its own.
func (b Block) Valid() bool {
	if len(b) == 0 {
		return true
	}
	left, at := b.number(0)
	for at < len(b) {
		var size, count int
		size, at = b.number(at)
		count, at = b.number(at + size)
		for left -= count; count > 0 && at <= len(b); count-- {
			size, at = b.number(at)
			at += size
		}
	}
	return at == len(b) && left == 0
}

// CopyTo sets the fields of a valid block in h. Names and values are cut from
// text, a string that starts with b, and one slice holds all the values; copyTo
// returns spare more places in it.
func (b Block) CopyTo(h http.Header, text string, spare int) []string {
	if len(b) == 0 {
		return make([]string, spare)
	}
	total, at := b.number(0)
	values := make([]string, total+spare)
	merge := len(h) > 0
	for at < len(b) {
		var size, n int
		size, at = b.number(at)
		name := text[at : at+size]
		n, at = b.number(at + size)
		for i := range n {
			size, at = b.number(at)
			values[i] = text[at : at+size]
			at += size
		}
		switch {
		case n == 0 && isNote(name):
		case merge:
			Merge(h, name, values[:n:n])
		default:
			h[name] = values[:n:n]
		}
		values = values[n:]
	}
	return values
}

// Header returns the fields of a valid block.
func (b Block) Header() http.Header {
	h := http.Header{}
	b.CopyTo(h, string(b), 0)
	return h
}

// A note is a few bytes of the cache's own in a block. It is a first field whose
// name starts with a NUL and which has no value, so a release that knows nothing
// of notes can read the block, and sends nothing for it.
func isNote(name string) bool { return name != "" && name[0] == 0 }

// WithNote returns a copy of a block that has no note yet, with this one.
func (b Block) WithNote(note []byte) Block {
	total, at := 0, 0
	if len(b) > 0 {
		total, at = b.number(0)
	}
	out := binary.AppendUvarint(make([]byte, 0, len(b)+len(note)+8), uint64(total))
	out = append(append(binary.AppendUvarint(out, uint64(len(note)+1)), 0), note...)
	return append(append(out, 0), b[at:]...)
}

// Note returns the note of a valid block, or nil.
func (b Block) Note() []byte {
	_, at := b.number(0)
	if at >= len(b) {
		return nil
	}
	size, at := b.number(at)
	if size == 0 || b[at] != 0 {
		return nil
	}
	return b[at+1 : at+size]
}
