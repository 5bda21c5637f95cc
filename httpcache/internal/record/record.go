package record

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/http"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/internal/wire"
)

// keepStale is how long a response that cannot be validated outlasts its
// lifetime in the store, for requests with max-stale or stale-if-error.
const keepStale = time.Hour

// PassLifetime is how long a pass marker lasts after a response that renewed it.
const PassLifetime = 2 * time.Minute

// format is the first byte of every stored value. Values outlive releases, so
// any change to their layout or their keys takes a new number; an unknown one is a miss.
const format = 1

// A Kind is the second byte of every stored value.
type Kind byte

// The kinds of value. KindNone is no value, or one that did not decode.
const (
	KindNone Kind = iota
	KindResponse
	KindIndex
	KindPass
	KindToken // a tag's marker, the epoch, or a demand
	kindChunk
	KindHead // a response to HEAD, which answers no GET
	kindPurges
)

// A Record is a stored value other than a chunk. Its slices point into that
// value, so decoding allocates nothing.
type Record struct {
	Kind Kind

	// ID is random. A response keeps it for as long as it keeps its body, and an
	// index for as long as it keeps its variants.
	ID uint64

	// A response. A pass marker has only the time received.
	rfc.Response
	Tokens    []byte // for each tag, its name and its marker's token
	ChunkSize int64  // body bytes in a chunk; zero if the body is here
	Body      []byte
	Trailer   field.Block

	// An index.
	Vary     []byte // field names, each followed by a comma
	Variants []byte // digests, oldest first
}

// Object returns the record as the store takes it.
func (rec *Record) Object() coopcache.Object {
	return coopcache.Object{Value: rec.Encode(), Expires: rec.Expires()}
}

// Encode returns the stored form of the record.
func (rec *Record) Encode() []byte {
	b := append(make([]byte, 0, 512), format, byte(rec.Kind))
	b = binary.BigEndian.AppendUint64(b, rec.ID)
	switch rec.Kind {
	case KindPass:
		b = wire.AppendTime(b, rec.Received)
	case KindIndex:
		b = appendBytes(appendBytes(b, rec.Vary), rec.Variants)
	case KindResponse, KindHead:
		b = wire.AppendTime(b, rec.Received)
		b = append(binary.AppendUvarint(b, uint64(rec.Status)), byte(rec.Flags))
		for _, d := range [...]time.Duration{rec.InitialAge, rec.Lifetime, rec.StaleWhileRevalidate, rec.StaleIfError} {
			b = binary.AppendUvarint(b, uint64(d))
		}
		b = binary.BigEndian.AppendUint64(b, uint64(rec.Modified))
		for _, part := range [...][]byte{rec.ETag, rec.Tokens, rec.Fields, rec.Trailer} {
			b = appendBytes(b, part)
		}
		b = binary.AppendUvarint(b, uint64(rec.Length+1))
		b = binary.AppendUvarint(b, uint64(rec.ChunkSize))
	}
	// Stores weigh a value by its length, so it gets no spare capacity.
	return append(append(make([]byte, 0, len(b)+len(rec.Body)), b...), rec.Body...)
}

// Decode sets rec from a stored value, or clears it and returns an error.
func (rec *Record) Decode(value []byte) error {
	r := wire.NewReader(value)
	*rec = Record{Kind: readKind(&r), ID: r.Uint64()}
	switch rec.Kind {
	case KindToken:
	case KindPass:
		rec.Received = r.Time()
	case KindIndex:
		rec.Vary, rec.Variants = readBytes(&r), readBytes(&r)
		if len(rec.Variants)%len(rfc.Digest{}) != 0 {
			r.Fail("a variant's digest is cut short")
		}
	case KindResponse, KindHead:
		rec.decodeResponse(&r)
	default:
		r.Fail(fmt.Sprintf("kind %d is not a record", rec.Kind))
	}
	err := r.Finish()
	if err != nil {
		*rec = Record{}
	}
	return err
}

func (rec *Record) decodeResponse(r *wire.Reader) {
	rec.Received = r.Time()
	rec.Status = r.Count(999)
	rec.Flags = rfc.Flags(r.Byte())
	rec.InitialAge, rec.Lifetime = readDuration(r), readDuration(r)
	rec.StaleWhileRevalidate, rec.StaleIfError = readDuration(r), readDuration(r)
	rec.Modified = int64(r.Uint64())
	rec.ETag, rec.Tokens = readBytes(r), readBytes(r)
	rec.Fields, rec.Trailer = readBytes(r), readBytes(r)
	rec.Length = readInt(r, math.MaxInt64/2) - 1
	rec.ChunkSize = readInt(r, MaxChunkBytes)
	if rec.ChunkSize == 0 {
		rec.Body = r.Next(int(min(rec.Length, coopcache.MaxValueSize+1)))
	}
	if rec.Status < http.StatusOK || rec.Flags >= rfc.FlagsEnd || !rec.Fields.Valid() || !rec.Trailer.Valid() {
		r.Fail("bad status, flags or fields")
	}
}

func readKind(r *wire.Reader) Kind {
	if v := r.Byte(); v != format {
		r.Fail(fmt.Sprintf("format is %d, want %d", v, format))
	}
	return Kind(r.Byte())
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
	return time.Duration(readInt(r, int64(rfc.MaxDelta)))
}

// Expires returns when the store may drop the record and its chunks. One that
// can be validated is of use for ever.
func (rec *Record) Expires() time.Time {
	switch {
	case rec.Kind == KindPass:
		return rec.Received.Add(PassLifetime)
	case rec.Kind == KindIndex || rec.Validatable():
		return time.Time{}
	}
	return rec.Received.Add(max(rec.Lifetime-rec.InitialAge, 0) + max(rec.StaleWhileRevalidate, rec.StaleIfError, keepStale, rec.Note().Keep))
}

// Token returns the stored form of a token.
func Token(id uint64) []byte { return (&Record{Kind: KindToken, ID: id}).Encode() }

// PassMarker returns a pass marker as the store takes it.
func PassMarker(id uint64, now time.Time) coopcache.Object {
	rec := Record{Kind: KindPass, ID: id, Response: rfc.Response{Received: now}}
	return rec.Object()
}
