package record

import (
	"encoding/binary"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/internal/wire"
)

// ChunkHeaderBytes holds the format, the kind, whether the chunk is the last,
// its sum and the length of its data. The data follows, and then any trailer.
const ChunkHeaderBytes = 1 + 1 + 1 + 8 + 4

// A Sum is a hash of a body from its start to the end of a chunk. It shows
// whether a body that is fetched again begins with what a client already has.
type Sum uint64

// The sums that are not hashes.
const (
	UnknownSum Sum = 0 // of a chunk that was fetched without those before it
	EmptySum   Sum = 1
)

func (s Sum) add(data []byte) Sum {
	if s == UnknownSum {
		return UnknownSum
	}
	return max(Sum(xxh3.HashSeed(data, uint64(s))), EmptySum)
}

// A Chunk is one part of a body. All but the last have the response's chunkSize.
type Chunk struct {
	Data    []byte
	Sum     Sum
	Last    bool
	Trailer field.Block
	Value   []byte // all of the above, as stored; nil while the data is still arriving
}

// SealChunk makes a chunk in place of buf, whose data starts at chunkHeaderBytes.
func SealChunk(buf []byte, before Sum, last bool, trailer field.Block) Chunk {
	n := len(buf) - ChunkHeaderBytes
	s := before.add(buf[ChunkHeaderBytes:])
	b := wire.AppendBool(append(buf[:0], format, byte(kindChunk)), last)
	binary.BigEndian.PutUint32(binary.BigEndian.AppendUint64(b, uint64(s))[ChunkHeaderBytes-4:ChunkHeaderBytes], uint32(n))
	if len(trailer) > 0 || len(buf) < cap(buf) {
		buf = slices.Concat(buf, trailer)
	}
	end := ChunkHeaderBytes + n
	return Chunk{Data: buf[ChunkHeaderBytes:end], Sum: s, Last: last, Trailer: buf[end:], Value: buf}
}

// DecodeChunk reads a stored chunk. The result points into value.
func DecodeChunk(value []byte) (Chunk, error) {
	r := wire.NewReader(value)
	if readKind(&r) != kindChunk {
		r.Fail("not a chunk")
	}
	ch := Chunk{Last: r.Bool(), Sum: Sum(r.Uint64()), Value: value}
	if n := r.Next(4); n != nil {
		ch.Data = r.Next(int(binary.BigEndian.Uint32(n)))
	}
	if ch.Trailer = r.Next(r.Len()); !ch.Trailer.Valid() {
		r.Fail("bad trailer")
	}
	return ch, r.Finish()
}
