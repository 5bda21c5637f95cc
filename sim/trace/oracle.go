package trace

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"time"
)

// An oracleGeneral record is little-endian: uint32 time, uint64 id, uint32 size,
// and the int64 number of the object's next request, or -1.
const oracleRecordSize = 24

// looksLikeOracle goes by the last field, which no text resembles: the format has no header.
func looksLikeOracle(head []byte) bool {
	if len(head) < oracleRecordSize {
		return false
	}
	for ; len(head) >= oracleRecordSize; head = head[oracleRecordSize:] {
		next := int64(binary.LittleEndian.Uint64(head[16:]))
		if next != -1 && next != math.MaxInt64 && (next <= 0 || next >= 1<<35) {
			return false
		}
	}
	return true
}

type oracleDecoder struct {
	in      io.Reader
	records int64
	buf     [oracleRecordSize]byte
}

func (d *oracleDecoder) next() (Request, error) {
	n, err := io.ReadFull(d.in, d.buf[:])
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return Request{}, fmt.Errorf("%w: oracleGeneral record %d is truncated: it has %d of %d bytes", ErrDamaged, d.records+1, n, oracleRecordSize)
	}
	if err != nil {
		return Request{}, err
	}
	d.records++
	return Request{
		Time: time.Unix(int64(binary.LittleEndian.Uint32(d.buf[0:])), 0).UTC(),
		Key:  strconv.FormatUint(binary.LittleEndian.Uint64(d.buf[4:]), 10),
		Size: int64(binary.LittleEndian.Uint32(d.buf[12:])),
	}, nil
}

func (d *oracleDecoder) position() int64 { return d.records }
func (d *oracleDecoder) format() Format  { return OracleGeneral }
