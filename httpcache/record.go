package httpcache

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/http"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/wire"
)

// format is the first byte of every stored value. Values outlive releases, so
// any change to their layout or their keys takes a new number; an unknown one is a miss.
const format = 1

// A kind is the second byte of every stored value.
type kind byte

const (
	kindNone kind = iota
	kindResponse
	kindIndex
	kindPass
	kindToken // a tag's marker, the epoch, or a demand
	kindChunk
)

type flags byte

const (
	flagNoCache      flags = 1 << iota // every use needs validation
	flagNeverStale                     // no use once stale without validation
	flagLastModified                   // modified is Last-Modified, not Date
	flagRepairable                     // a strong validator allows range requests for its chunks
	flagsEnd
)

func (f flags) has(flag flags) bool { return f&flag != 0 }

func (f *flags) set(flag flags, on bool) {
	*f &^= flag
	if on {
		*f |= flag
	}
}

// unknownLength is the length of a body that ends where its last chunk says.
const unknownLength = -1

// A record is a stored value other than a chunk. Its slices point into that
// value, so decoding allocates nothing.
type record struct {
	kind kind

	// id is random. A response keeps it for as long as it keeps its body, and an
	// index for as long as it keeps its variants.
	id uint64

	received time.Time // of a response or a pass marker

	// A response.
	status                             int
	flags                              flags
	initialAge, lifetime               time.Duration
	staleWhileRevalidate, staleIfError time.Duration
	modified                           int64 // Unix seconds
	etag                               []byte
	tokens                             []byte // for each tag, its name and its marker's token
	fields                             fieldBlock
	length                             int64
	chunkSize                          int64 // body bytes in a chunk; zero if the body is here
	body                               []byte
	trailer                            fieldBlock

	// An index.
	vary     []byte // field names, each followed by a comma
	variants []byte // digests, oldest first
}

// object returns the record as the store takes it.
func (rec *record) object() coopcache.Object {
	return coopcache.Object{Value: rec.encode(), Expires: rec.expires()}
}

func (rec *record) encode() []byte {
	b := append(make([]byte, 0, 512), format, byte(rec.kind))
	b = binary.BigEndian.AppendUint64(b, rec.id)
	switch rec.kind {
	case kindPass:
		b = wire.AppendTime(b, rec.received)
	case kindIndex:
		b = appendBytes(appendBytes(b, rec.vary), rec.variants)
	case kindResponse:
		b = wire.AppendTime(b, rec.received)
		b = append(binary.AppendUvarint(b, uint64(rec.status)), byte(rec.flags))
		for _, d := range [...]time.Duration{rec.initialAge, rec.lifetime, rec.staleWhileRevalidate, rec.staleIfError} {
			b = binary.AppendUvarint(b, uint64(d))
		}
		b = binary.BigEndian.AppendUint64(b, uint64(rec.modified))
		for _, part := range [...][]byte{rec.etag, rec.tokens, rec.fields, rec.trailer} {
			b = appendBytes(b, part)
		}
		b = binary.AppendUvarint(b, uint64(rec.length+1))
		b = binary.AppendUvarint(b, uint64(rec.chunkSize))
	}
	// Stores weigh a value by its length, so it gets no spare capacity.
	return append(append(make([]byte, 0, len(b)+len(rec.body)), b...), rec.body...)
}

func (rec *record) decode(value []byte) error {
	r := wire.NewReader(value)
	*rec = record{kind: readKind(&r), id: r.Uint64()}
	switch rec.kind {
	case kindToken:
	case kindPass:
		rec.received = r.Time()
	case kindIndex:
		rec.vary, rec.variants = readBytes(&r), readBytes(&r)
		if len(rec.variants)%len(digest{}) != 0 {
			r.Fail("a variant's digest is cut short")
		}
	case kindResponse:
		rec.decodeResponse(&r)
	default:
		r.Fail(fmt.Sprintf("kind %d is not a record", rec.kind))
	}
	err := r.Finish()
	if err != nil {
		*rec = record{}
	}
	return err
}

func (rec *record) decodeResponse(r *wire.Reader) {
	rec.received = r.Time()
	rec.status = r.Count(999)
	rec.flags = flags(r.Byte())
	rec.initialAge, rec.lifetime = readDuration(r), readDuration(r)
	rec.staleWhileRevalidate, rec.staleIfError = readDuration(r), readDuration(r)
	rec.modified = int64(r.Uint64())
	rec.etag, rec.tokens = readBytes(r), readBytes(r)
	rec.fields, rec.trailer = readBytes(r), readBytes(r)
	rec.length = readInt(r, math.MaxInt64/2) - 1
	rec.chunkSize = readInt(r, maxChunkBytes)
	if rec.chunkSize == 0 {
		rec.body = r.Next(int(min(rec.length, coopcache.MaxValueSize+1)))
	}
	if rec.status < http.StatusOK || rec.flags >= flagsEnd || !rec.fields.valid() || !rec.trailer.valid() {
		r.Fail("bad status, flags or fields")
	}
}

func readKind(r *wire.Reader) kind {
	if v := r.Byte(); v != format {
		r.Fail(fmt.Sprintf("format is %d, want %d", v, format))
	}
	return kind(r.Byte())
}

func appendBytes(b, part []byte) []byte {
	return append(binary.AppendUvarint(b, uint64(len(part))), part...)
}

func readBytes(r *wire.Reader) []byte { return r.Next(r.Count(r.Len())) }

func readInt(r *wire.Reader, limit int64) int64 {
	v := r.Uvarint()
	if v > uint64(limit) {
		r.Fail(fmt.Sprintf("number is %d, the limit is %d", v, limit))
		return 0
	}
	return int64(v)
}

func readDuration(r *wire.Reader) time.Duration {
	return time.Duration(readInt(r, int64(maxDelta)))
}
