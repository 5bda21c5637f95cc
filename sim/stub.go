package sim

import "encoding/binary"

// A stub stands for an object's value. From its low bits up it holds the size,
// a little of the object's number, so that another object's value is noticed,
// and a mark that tells it from a protocol's own bytes.
const (
	stubSize      = 8
	stubSizeBits  = 41 // holds trace.MaxObjectSize
	stubMarkShift = stubSizeBits + 8
	stubMark      = 0x5ca1
)

func newStub(object int, size int64) (stub [stubSize]byte) {
	binary.LittleEndian.PutUint64(stub[:], stubMark<<stubMarkShift|uint64(uint8(object))<<stubSizeBits|uint64(size))
	return stub
}

// isStub reports whether value starts with a stub. A seal may follow it.
func isStub(value []byte) bool {
	return len(value) >= stubSize && binary.LittleEndian.Uint64(value)>>stubMarkShift == stubMark
}

// weigh returns the size of the value that a stub stands for. Anything else weighs its length.
func weigh(value []byte) int64 {
	if !isStub(value) {
		return int64(len(value))
	}
	return stubbedSize(value)
}

func stubbedSize(stub []byte) int64 {
	return int64(binary.LittleEndian.Uint64(stub) & (1<<stubSizeBits - 1))
}
