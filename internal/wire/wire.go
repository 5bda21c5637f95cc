// Package wire holds the field encodings that the library's protocols share.
// Integers are big-endian or unsigned varints, as encoding/binary appends them.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"
)

// ErrMalformed is wrapped by every decoding error.
var ErrMalformed = errors.New("malformed message")

// AppendString appends s after its length as a varint.
func AppendString(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

// AppendBool appends one byte, 0 or 1.
func AppendBool(b []byte, v bool) []byte {
	if v {
		return append(b, 1)
	}
	return append(b, 0)
}

// AppendTime appends t as eight bytes of Unix nanoseconds, zero for the zero
// time. Times outside 1970 to 2262 become the nearest that fits, so that what
// has expired stays expired and what is far off stays far off.
func AppendTime(b []byte, t time.Time) []byte {
	var n int64
	switch {
	case t.IsZero():
	case t.Before(time.Unix(0, 1)):
		n = 1
	case t.After(time.Unix(0, math.MaxInt64)):
		n = math.MaxInt64
	default:
		n = t.UnixNano()
	}
	return binary.BigEndian.AppendUint64(b, uint64(n))
}

// A Reader decodes fields in order. After the first error every read returns a
// zero value, so a decoder checks once, with Finish.
type Reader struct {
	rest []byte
	err  error
}

// NewReader returns a reader of b.
func NewReader(b []byte) Reader { return Reader{rest: b} }

// Fail records that the message is malformed, unless an error came first.
func (r *Reader) Fail(cause string) {
	if r.err == nil {
		r.err = fmt.Errorf("%w: %s", ErrMalformed, cause)
	}
	r.rest = nil
}

// Len returns the number of unread bytes.
func (r *Reader) Len() int { return len(r.rest) }

// Next returns the next n bytes without copying them, or nil if fewer are left.
func (r *Reader) Next(n int) []byte {
	if n < 0 || n > len(r.rest) {
		r.Fail(fmt.Sprintf("truncated: a field needs %d bytes and %d are left", n, len(r.rest)))
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// Byte reads one byte.
func (r *Reader) Byte() byte {
	if b := r.Next(1); b != nil {
		return b[0]
	}
	return 0
}

// Bool reads what AppendBool wrote.
func (r *Reader) Bool() bool {
	b := r.Byte()
	if b > 1 {
		r.Fail(fmt.Sprintf("flag is %d, want 0 or 1", b))
	}
	return b == 1
}

// Uint64 reads eight bytes.
func (r *Reader) Uint64() uint64 {
	if b := r.Next(8); b != nil {
		return binary.BigEndian.Uint64(b)
	}
	return 0
}

// Uvarint reads a varint in its shortest form.
func (r *Reader) Uvarint() uint64 {
	if len(r.rest) > 0 && r.rest[0] < 0x80 {
		v := r.rest[0]
		r.rest = r.rest[1:]
		return uint64(v)
	}
	v, n := binary.Uvarint(r.rest)
	if n <= 0 || n > 1 && r.rest[n-1] == 0 {
		r.Fail("truncated or overlong varint")
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

// Count reads a varint that may be at most limit.
func (r *Reader) Count(limit int) int {
	v := r.Uvarint()
	if v > uint64(limit) {
		r.Fail(fmt.Sprintf("length or count is %d, the limit is %d", v, limit))
		return 0
	}
	return int(v)
}

// String reads what AppendString wrote, of at most limit bytes.
func (r *Reader) String(limit int) string { return string(r.Next(r.Count(limit))) }

// Time reads what AppendTime wrote.
func (r *Reader) Time() time.Time {
	n := r.Uint64()
	if n > math.MaxInt64 {
		r.Fail("time is out of range")
		return time.Time{}
	}
	if n == 0 {
		return time.Time{}
	}
	return time.Unix(0, int64(n))
}

// Err returns the first error so far.
func (r *Reader) Err() error { return r.err }

// Finish returns the first error, or an error if bytes are left over.
func (r *Reader) Finish() error {
	if len(r.rest) > 0 {
		r.Fail(fmt.Sprintf("%d bytes after the last field", len(r.rest)))
	}
	return r.err
}
