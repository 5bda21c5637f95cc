package trace

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"math/bits"
	"time"
)

// An oracleGeneral record is little-endian: uint32 time, uint64 id, uint32 size,
// and the int64 number of the object's next request, or -1. An lcs file has a
// header, and records that start in the same way; from version 3 the size is an int64.
const (
	oracleRecordSize = 24
	lcsMagic         = "\xf0\xde\xbc\x9a\x78\x56\x34\x12" // at each end of the header
	lcsHeaderSize    = 8192
)

// lcsRecordSizes are those of versions 1 and on.
var lcsRecordSizes = []int{24, 28, 36, 40, 44, 52, 68, 100}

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

// A binaryDecoder reads a block of records at a time, and cuts their keys from one string.
type binaryDecoder struct {
	in          *bufio.Reader
	kind        Format
	recordSize  int
	wideSize    bool
	ignoreTimes bool
	records     int64

	block  []byte // the records left, in the buffer of in
	keys   string // theirs, each at the end of a slot whose first byte says where it starts
	digits [blockRecords * keySlot]byte
}

const (
	blockRecords = 256
	keySlot      = 24 // three words, of which a uint64's digits fill at most 20 bytes
)

func newBinaryDecoder(in *bufio.Reader, kind Format, opts *options, acct *account) (*binaryDecoder, error) {
	d := &binaryDecoder{in: in, kind: kind, recordSize: oracleRecordSize, ignoreTimes: opts.IgnoreTimes}
	if kind == LCS {
		if err := d.readHeader(); err != nil {
			return nil, err
		}
	}
	acct.took(fieldKey, "obj_id")
	acct.took(fieldSize, "obj_size")
	if !d.ignoreTimes {
		acct.took(fieldTime, "clock_time")
	}
	return d, nil
}

func (d *binaryDecoder) readHeader() error {
	header, err := peek(d.in, lcsHeaderSize)
	if err != nil {
		return err
	}
	if !hasMagic(header, 0, lcsMagic) || !hasMagic(header, lcsHeaderSize-len(lcsMagic), lcsMagic) {
		return fmt.Errorf("%w: there is no lcs header of %d bytes; convert the trace to oracleGeneral", ErrFormat, lcsHeaderSize)
	}
	version := binary.LittleEndian.Uint64(header[len(lcsMagic):])
	if version < 1 || version > uint64(len(lcsRecordSizes)) {
		return fmt.Errorf("%w: lcs version %d; want 1 to %d", ErrFormat, version, len(lcsRecordSizes))
	}
	d.recordSize, d.wideSize = lcsRecordSizes[version-1], version >= 3
	_, err = d.in.Discard(lcsHeaderSize)
	return err
}

func (d *binaryDecoder) next(req *Request) error {
	if len(d.block) == 0 {
		if err := d.readBlock(); err != nil {
			return err
		}
	}
	record := d.block[:d.recordSize]
	req.Key, req.Size = d.keys[d.keys[0]:keySlot], int64(binary.LittleEndian.Uint32(record[12:]))
	d.block, d.keys = d.block[d.recordSize:], d.keys[keySlot:]
	d.records++
	if !d.ignoreTimes {
		req.Time = time.Unix(int64(binary.LittleEndian.Uint32(record)), 0).UTC()
	}
	if d.wideSize {
		if req.Size = int64(binary.LittleEndian.Uint64(record[12:])); req.Size < 0 || req.Size > MaxObjectSize {
			return skipSize
		}
	}
	return nil
}

func (d *binaryDecoder) readBlock() error {
	switch start, err := d.in.Peek(d.recordSize); {
	case len(start) > 0 && errors.Is(err, io.EOF):
		return fmt.Errorf("%w: %s record %d is truncated: it has %d of %d bytes", ErrDamaged, d.kind, d.records+1, len(start), d.recordSize)
	case err != nil:
		return err
	}
	// What is buffered cannot fail, and stays in place until the next read.
	d.block, _ = d.in.Peek(min(d.in.Buffered()/d.recordSize, blockRecords) * d.recordSize)
	_, _ = d.in.Discard(len(d.block))

	filled := 0
	for at := 0; at < len(d.block); at, filled = at+d.recordSize, filled+keySlot {
		putDecimal((*[keySlot]byte)(d.digits[filled:]), binary.LittleEndian.Uint64(d.block[at+4:]))
	}
	d.keys = string(d.digits[:filled])
	return nil
}

// putDecimal fills a key's slot. With strconv, this would be half the cost of reading a record.
func putDecimal(slot *[keySlot]byte, n uint64) {
	const zeros = 0x3030303030303030
	high, middle, low := uint64(0), eightDigits(n/1e8%1e8), eightDigits(n%1e8)
	start := 16 + min(bits.TrailingZeros64(low)/8, 7)
	if n >= 1e16 {
		high = eightDigits(n / 1e16)
		start = bits.TrailingZeros64(high) / 8
	} else if middle != 0 {
		start = 8 + bits.TrailingZeros64(middle)/8
	}
	binary.LittleEndian.PutUint64(slot[0:], high|zeros)
	binary.LittleEndian.PutUint64(slot[8:], middle|zeros)
	binary.LittleEndian.PutUint64(slot[16:], low|zeros)
	slot[0] = byte(start)
}

// eightDigits returns the digits of n, which is under 1e8, one a byte and the first lowest. It
// splits n in two halves, each half in two, and each of those in two, dividing by multiplying.
func eightDigits(n uint64) uint64 {
	fours := n/1e4 | n%1e4<<32
	hundreds := fours * 10486 >> 20 & 0x7f_0000007f
	twos := hundreds | (fours-100*hundreds)<<16
	tens := twos * 103 >> 10 & 0x000f_000f_000f_000f
	return tens | (twos-10*tens)<<8
}

func (d *binaryDecoder) position() int64 { return d.records }
func (d *binaryDecoder) format() Format  { return d.kind }
