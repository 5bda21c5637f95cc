package icp

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/coopcache/coopcache"
)

// An Op is the kind of a message.
type Op uint8

// The query, and the replies to it.
const (
	OpQuery       Op = 1
	OpHit         Op = 2
	OpMiss        Op = 3
	OpError       Op = 4  // the query made no sense
	OpMissNoFetch Op = 21 // a miss, from a cache that wants no requests for now
	OpDenied      Op = 22 // the sender may not have this URL
)

// MaxMessageSize is the protocol's bound on a datagram, in bytes.
const MaxMessageSize = 16384

// ErrMalformed is wrapped by the error for a message that cannot be encoded or decoded.
var ErrMalformed = errors.New("icp: malformed message")

const (
	version       = 2
	headerSize    = 20
	requesterSize = 4 // an address that only a query has, before its URL
)

// A Message is one datagram. The protocol's two address fields cannot be
// trusted, so they are sent as zero and ignored, as Squid does.
type Message struct {
	Op     Op
	Number uint32 // chosen by the query, and repeated by its reply

	// Options are flags by which a query asks for extras, and OptionData is a
	// reply's answer to them. A Client and a Responder leave both zero.
	Options, OptionData uint32

	URL string
}

// urlOffset is where the URL starts in a message of this kind.
func (op Op) urlOffset() (int, error) {
	switch op {
	case OpQuery:
		return headerSize + requesterSize, nil
	case OpHit, OpMiss, OpError, OpMissNoFetch, OpDenied:
		return headerSize, nil
	}
	return 0, fmt.Errorf("%w: opcode %d; want a query or a reply that holds only a URL", ErrMalformed, op)
}

// AppendBinary appends the datagram to b. For a URL that does not fit in
// [MaxMessageSize], its error wraps [coopcache.ErrTooLarge].
func (m Message) AppendBinary(b []byte) ([]byte, error) {
	offset, err := m.Op.urlOffset()
	size := offset + len(m.URL) + 1
	switch {
	case err != nil:
		return b, err
	case size > MaxMessageSize:
		return b, fmt.Errorf("%w: icp: URL of %d bytes, the limit is %d", coopcache.ErrTooLarge, len(m.URL), MaxMessageSize-offset-1)
	case strings.IndexByte(m.URL, 0) >= 0:
		return b, fmt.Errorf("%w: the URL %.80q holds a NUL", ErrMalformed, m.URL)
	}
	start := len(b)
	b = binary.BigEndian.AppendUint16(append(b, byte(m.Op), version), uint16(size))
	for _, field := range [...]uint32{m.Number, m.Options, m.OptionData} {
		b = binary.BigEndian.AppendUint32(b, field)
	}
	b = append(b, make([]byte, start+offset-len(b))...)
	return append(append(b, m.URL...), 0), nil
}

// Decode reads one whole datagram. The result shares no memory with it.
func Decode(b []byte) (Message, error) {
	if len(b) <= headerSize || len(b) > MaxMessageSize {
		return Message{}, fmt.Errorf("%w: %d bytes; want %d to %d", ErrMalformed, len(b), headerSize+1, MaxMessageSize)
	}
	op, size := Op(b[0]), int(binary.BigEndian.Uint16(b[2:]))
	offset, err := op.urlOffset()
	switch {
	case b[1] != version:
		return Message{}, fmt.Errorf("%w: version %d; want %d", ErrMalformed, b[1], version)
	case err != nil:
		return Message{}, err
	case size != len(b):
		return Message{}, fmt.Errorf("%w: it has %d bytes and claims %d", ErrMalformed, len(b), size)
	case size <= offset || bytes.IndexByte(b[offset:], 0) != size-offset-1:
		return Message{}, fmt.Errorf("%w: want a URL that ends with its only NUL", ErrMalformed)
	}
	field := binary.BigEndian.Uint32
	return Message{Op: op, Number: field(b[4:]), Options: field(b[8:]), OptionData: field(b[12:]), URL: string(b[offset : size-1])}, nil
}
