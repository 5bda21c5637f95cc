package body

import (
	"errors"
	"io"
	"net/http"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/record"
)

var errLongTrailer = errors.New("httpcache: the trailer is over 1 MiB")

// A cutter cuts the body of a response from the origin into chunks.
type cutter struct {
	resp   *http.Response
	size   int64      // of a chunk's data
	length int64      // of the whole body, or unknownLength
	index  int64      // of the next chunk
	sum    record.Sum // of all before it
}

// next reads one chunk. Until that is whole, it shows arrived the data so far.
func (k *cutter) next(arrived func(data []byte)) (record.Chunk, error) {
	want, last := k.size, false
	if left := k.length - k.index*k.size; k.length != field.UnknownLength && left <= k.size {
		want, last = max(left, 0), true
	}
	buf := make([]byte, record.ChunkHeaderBytes, record.ChunkHeaderBytes+want)
	var trailer field.Block
	for len(buf) < cap(buf) {
		n, err := k.resp.Body.Read(buf[len(buf):cap(buf)])
		buf = buf[:len(buf)+n]
		if err == io.EOF && k.length == field.UnknownLength {
			last, trailer = true, field.Encode(field.Sent(k.resp.Trailer))
			break
		}
		if len(buf) == cap(buf) && (err == nil || k.length != field.UnknownLength) {
			break
		}
		if n > 0 && arrived != nil {
			arrived(buf[record.ChunkHeaderBytes:])
		}
		if err == io.EOF {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return record.Chunk{}, err
		}
	}
	if len(trailer) > record.HeaderLimit {
		return record.Chunk{}, errLongTrailer
	}
	ch := record.SealChunk(buf, k.sum, last, trailer)
	k.index, k.sum = k.index+1, ch.Sum
	return ch, nil
}
