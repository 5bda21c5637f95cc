package sim

import "encoding/binary"

// A stub stands for an object's value. Its low bits are the size, and the rest
// are from the object's number, so that a reply with another object's value is noticed.
const (
	stubSize     = 8
	stubSizeBits = 41 // holds trace.MaxObjectSize
)

func appendStub(dst []byte, object int, size int64) []byte {
	return binary.LittleEndian.AppendUint64(dst, uint64(object)<<stubSizeBits|uint64(size))
}

// weigh returns the size of the value that a stub stands for. Anything else weighs its length.
func weigh(value []byte) int64 {
	if len(value) != stubSize {
		return int64(len(value))
	}
	return int64(binary.LittleEndian.Uint64(value) & (1<<stubSizeBits - 1))
}
