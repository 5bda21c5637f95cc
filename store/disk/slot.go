package disk

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"
)

// The index file is an array of slots. Each has a checksum of its own, so a
// torn page costs only the slots that were changing.
const (
	indexName    = "coopcache.index"
	slotBytes    = 32
	pageBytes    = 4096
	slotsPerPage = pageBytes / slotBytes
)

// A pointer is what a slot holds. An empty slot is all zeros, which no flipped
// bit turns into a pointer.
type pointer struct {
	hash   uint64
	at     address
	length uint32 // of the cluster
	size   uint32 // the object's weight
}

// marked reports whether the object is pinned. Its size then counts the header of
// its cluster too, which does no harm to a release that knows nothing of pins.
func (p pointer) marked() bool { return p.size == p.length }

func (p pointer) encode(b []byte, salt uint64, slot int) {
	binary.BigEndian.PutUint64(b, p.hash)
	binary.BigEndian.PutUint32(b[8:], p.at.segment)
	binary.BigEndian.PutUint32(b[12:], p.at.offset)
	binary.BigEndian.PutUint32(b[16:], p.length)
	binary.BigEndian.PutUint32(b[20:], p.size)
	binary.BigEndian.PutUint64(b[24:], xxh3.HashSeed(b[:24], salt^uint64(slot)))
}

func decodePointer(b []byte, salt uint64, slot int) (p pointer, ok bool) {
	p = pointer{
		hash:   binary.BigEndian.Uint64(b),
		at:     address{binary.BigEndian.Uint32(b[8:]), binary.BigEndian.Uint32(b[12:])},
		length: binary.BigEndian.Uint32(b[16:]),
		size:   binary.BigEndian.Uint32(b[20:]),
	}
	ok = binary.BigEndian.Uint64(b[24:]) == xxh3.HashSeed(b[:24], salt^uint64(slot)) &&
		p.length >= clusterHeaderBytes && p.length <= maxClusterLength &&
		p.at.offset+p.length > p.at.offset && p.size <= maxEntrySize
	return p, ok
}

// encodePage fills b with a page of the index file, and appends the slots of
// its dead entries to dead.
func (x *index) encodePage(b []byte, salt uint64, page int, dead []int) []int {
	clear(b)
	first := page * slotsPerPage
	for slot := first; slot < min(first+slotsPerPage, x.slots); slot++ {
		switch e := x.entry(slot); {
		case e.live():
			length := x.segments[e.at.segment].clusterLength(e.at.offset)
			p := pointer{e.hash(), e.at, length, uint32(e.size())}
			if p.size+clusterHeaderBytes == length && x.pins.Has(p.hash) {
				p.size = length
			}
			p.encode(b[(slot-first)*slotBytes:], salt, slot)
		case e.dead():
			dead = append(dead, slot)
		}
	}
	return dead
}
