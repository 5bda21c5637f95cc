package httpcache

import (
	"encoding/binary"
	"errors"
	"io"
	"net/http"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/internal/wire"
)

// chunkHeaderBytes holds the format, the kind, whether the chunk is the last,
// its sum and the length of its data. The data follows, and then any trailer.
const chunkHeaderBytes = 1 + 1 + 1 + 8 + 4

// A sum is a hash of a body from its start to the end of a chunk. It shows
// whether a body that is fetched again begins with what a client already has.
type sum uint64

const (
	unknownSum sum = 0 // of a chunk that was fetched without those before it
	emptySum   sum = 1
)

func (s sum) add(data []byte) sum {
	if s == unknownSum {
		return unknownSum
	}
	return max(sum(xxh3.HashSeed(data, uint64(s))), emptySum)
}

// A chunk is one part of a body. All but the last have the response's chunkSize.
type chunk struct {
	data    []byte
	sum     sum
	last    bool
	trailer fieldBlock
	value   []byte // all of the above, as stored; nil while the data is still arriving
}

// sealChunk makes a chunk in place of buf, whose data starts at chunkHeaderBytes.
func sealChunk(buf []byte, before sum, last bool, trailer fieldBlock) chunk {
	n := len(buf) - chunkHeaderBytes
	s := before.add(buf[chunkHeaderBytes:])
	b := wire.AppendBool(append(buf[:0], format, byte(kindChunk)), last)
	binary.BigEndian.PutUint32(binary.BigEndian.AppendUint64(b, uint64(s))[chunkHeaderBytes-4:chunkHeaderBytes], uint32(n))
	if len(trailer) > 0 || len(buf) < cap(buf) {
		buf = slices.Concat(buf, trailer)
	}
	end := chunkHeaderBytes + n
	return chunk{data: buf[chunkHeaderBytes:end], sum: s, last: last, trailer: buf[end:], value: buf}
}

func decodeChunk(value []byte) (chunk, error) {
	r := wire.NewReader(value)
	if readKind(&r) != kindChunk {
		r.Fail("not a chunk")
	}
	ch := chunk{last: r.Bool(), sum: sum(r.Uint64()), value: value}
	if n := r.Next(4); n != nil {
		ch.data = r.Next(int(binary.BigEndian.Uint32(n)))
	}
	if ch.trailer = r.Next(r.Len()); !ch.trailer.valid() {
		r.Fail("bad trailer")
	}
	return ch, r.Finish()
}

var errLongTrailer = errors.New("httpcache: the trailer is over 1 MiB")

// A cutter cuts the body of a response from the origin into chunks.
type cutter struct {
	resp   *http.Response
	size   int64 // of a chunk's data
	length int64 // of the whole body, or unknownLength
	index  int64 // of the next chunk
	sum    sum   // of all before it
}

// next reads one chunk. Until that is whole, it shows arrived the data so far.
func (k *cutter) next(arrived func(data []byte)) (chunk, error) {
	want, last := k.size, false
	if left := k.length - k.index*k.size; k.length != unknownLength && left <= k.size {
		want, last = max(left, 0), true
	}
	buf := make([]byte, chunkHeaderBytes, chunkHeaderBytes+want)
	var trailer fieldBlock
	for len(buf) < cap(buf) {
		n, err := k.resp.Body.Read(buf[len(buf):cap(buf)])
		buf = buf[:len(buf)+n]
		if err == io.EOF && k.length == unknownLength {
			last, trailer = true, encodeFields(sentFields(k.resp.Trailer))
			break
		}
		if len(buf) == cap(buf) && (err == nil || k.length != unknownLength) {
			break
		}
		if n > 0 && arrived != nil {
			arrived(buf[chunkHeaderBytes:])
		}
		if err == io.EOF {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return chunk{}, err
		}
	}
	if len(trailer) > headerLimit {
		return chunk{}, errLongTrailer
	}
	ch := sealChunk(buf, k.sum, last, trailer)
	k.index, k.sum = k.index+1, ch.sum
	return ch, nil
}

// sentFields leaves out the fields of a trailer that were announced and never came.
func sentFields(trailer http.Header) http.Header {
	sent := http.Header{}
	for name, values := range trailer {
		if len(values) > 0 {
			sent[name] = values
		}
	}
	return sent
}
