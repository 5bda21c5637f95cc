package hashring

import (
	"math"
	"math/bits"
)

// A point is a position on the ring in the high half and a member's index in the
// low half, so that points sort by position and then by member. An arc is written
// as the point at which it ends.
type point uint64

func makePoint(pos uint32, member int) point { return point(pos)<<32 | point(member) }

func (p point) pos() uint32    { return uint32(p >> 32) }
func (p point) member() uint16 { return uint16(p) }

// appendArc adds the arc that follows the last of arcs, joining the two if they have one owner.
func appendArc(arcs []point, arc point) []point {
	if n := len(arcs); n > 0 && arcs[n-1].member() == arc.member() {
		arcs = arcs[:n-1]
	}
	return append(arcs, arc)
}

// An arcTable finds the arc of a position, nearly always in one cache line.
//
// The ring is cut into equal buckets, somewhat more than there are arcs. Each
// arc is stored in order, no earlier than the bucket in which it ends, and the
// cells between repeat the next arc. So a search starts at the position's own
// bucket and needs no separate index.
//
// A cell is the arc's end shifted left to make room for its member. The top bits
// that fall off are not needed, because every cell that a search reads ends within
// reach of the position, and the sign of their difference tells which comes first.
type arcTable struct {
	cells   []uint32
	buckets uint64
	scale   uint32 // a power of two, above every member's index
}

// newArcTable takes arcs sorted by their ends. The first also owns what follows the last.
func newArcTable(arcs []point, members int) arcTable {
	t := arcTable{scale: 1 << bits.Len(uint(members-1))}
	reach := uint64(1<<31) / uint64(t.scale)
	arcs = cutArcs(arcs, reach/2)
	// Spare cells shorten searches, but a large table gains more from fitting the processor's caches.
	t.buckets = uint64(len(arcs) + max(len(arcs)/4, min(len(arcs), 24<<10)))
	for !t.fill(arcs, reach) {
		t.buckets *= 2
	}
	return t
}

// cutArcs returns arcs that are no longer than most, of which the last ends the ring.
func cutArcs(arcs []point, most uint64) []point {
	cut := make([]point, 0, len(arcs)+1)
	var last uint64
	add := func(end uint64, member uint16) {
		for ; end-last > most; last += most {
			cut = append(cut, makePoint(uint32(last+most), int(member)))
		}
		cut, last = append(cut, makePoint(uint32(end), int(member))), end
	}
	for _, arc := range arcs {
		add(uint64(arc.pos()), arc.member())
	}
	add(math.MaxUint32, arcs[0].member())
	return cut
}

// fill reports false if arcs crowd each other out of reach of the buckets that hold them.
func (t *arcTable) fill(arcs []point, reach uint64) bool {
	t.cells = make([]uint32, 0, t.buckets+32)
	for _, arc := range arcs {
		if uint64(len(t.cells)) >= (uint64(arc.pos())+reach)*t.buckets>>32 {
			return false
		}
		cell := arc.pos()*t.scale | uint32(arc.member())
		t.cells = append(t.cells, cell)
		for uint64(len(t.cells)) <= t.bucket(arc.pos()) {
			t.cells = append(t.cells, cell)
		}
	}
	return true
}

func (t *arcTable) bucket(pos uint32) uint64 { return uint64(pos) * t.buckets >> 32 }

// owner returns the member of the first arc that ends at or after pos.
func (t *arcTable) owner(pos uint32) uint32 {
	i, want := uint64(pos)*t.buckets>>32, pos*t.scale
	// Stepping by the sign saves a branch that would be mispredicted for every other key.
	for {
		i += uint64((t.cells[i] - want) >> 31)
		i += uint64((t.cells[i] - want) >> 31)
		i += uint64((t.cells[i] - want) >> 31)
		if cell := t.cells[i]; int32(cell-want) >= 0 {
			return cell & (t.scale - 1)
		}
	}
}
