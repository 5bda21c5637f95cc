package disk

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/coopcache/coopcache/internal/pinned"
	"github.com/coopcache/coopcache/internal/vfs"
)

// A segment is one file of clusters, and its part of the cluster table.
type segment struct {
	number uint32
	file   vfs.File

	// bounds holds the offset at which each cluster starts or ends, in order.
	bounds []uint32

	size     int64 // the weight of all that was written
	live     int64 // the weight of the objects that the lookup table still leads to
	unsynced bool
}

func segmentName(number uint32) string { return fmt.Sprintf("%08x.clusters", number) }

func parseSegmentName(name string) (number uint32, ok bool) {
	n, err := strconv.ParseUint(strings.TrimSuffix(name, ".clusters"), 16, 32)
	return uint32(n), err == nil && n != 0 && name == segmentName(uint32(n))
}

// end returns the offset of the next cluster to be written.
func (g *segment) end() uint32 { return g.bounds[len(g.bounds)-1] }

// clusterLength returns the length of the cluster that starts at offset.
func (g *segment) clusterLength(offset uint32) uint32 {
	i, _ := slices.BinarySearch(g.bounds, offset)
	return g.bounds[i+1] - offset
}

// hasClusterFrom reports whether a cluster starts at or after offset.
func (g *segment) hasClusterFrom(offset uint32) bool {
	return len(g.bounds) > 1 && offset <= g.bounds[len(g.bounds)-2]
}

// The index knows where each object on disk is, and which pages of the index
// file lag behind. It does no I/O.
type index struct {
	lookupTable
	segments map[uint32]*segment
	byAge    []*segment // the cleaner's order, oldest first
	size     int64      // of all segments
	objects  int64
	proven   bitSet             // by slot: the object was in use when the cleaner last came by
	pins     pinned.Set[uint64] // the hashes of the buffer cache's pinned part
	stale    map[int]struct{}   // pages
}

func newIndex() index {
	return index{segments: map[uint32]*segment{}, stale: map[int]struct{}{}}
}

func (x *index) addSegment(g *segment) {
	x.segments[g.number] = g
	x.byAge = append(x.byAge, g)
	x.size += g.size
}

// unlist takes a segment out of the cleaner's order.
func (x *index) unlist(g *segment) {
	x.byAge = slices.DeleteFunc(x.byAge, func(other *segment) bool { return other == g })
}

// segmentAfter returns the segment with clusters whose number is the next above number, or nil.
func (x *index) segmentAfter(number uint32) (next *segment) {
	for _, g := range x.byAge {
		if g.number > number && g.hasClusterFrom(0) && (next == nil || g.number < next.number) {
			next = g
		}
	}
	return next
}

// locate returns the address of a hash's cluster, or nowhere.
func (x *index) locate(hash uint64) address {
	if e, _ := x.find(hash); e != nil {
		return e.at
	}
	return nowhere
}

// point makes a hash lead to a cluster. An object that moves keeps its slot, so
// the index file never has two for one key.
func (x *index) point(hash uint64, at address, size int64) {
	e, slot := x.find(hash)
	if e == nil {
		e, slot = x.add(hash)
	}
	if !e.live() {
		x.proven.set(slot, false)
	}
	used := e.bits & flagUsed
	x.kill(e, slot)
	x.revive(e, at, size)
	e.bits |= used
}

func (x *index) revive(e *entry, at address, size int64) {
	e.at, e.bits = at, flagTaken|uint32(size)
	x.segments[at.segment].live += size
	x.objects++
}

func (x *index) kill(e *entry, slot int) {
	if e.live() {
		x.segments[e.at.segment].live -= e.size()
		x.objects--
	}
	e.at, e.bits = nowhere, flagTaken
	x.stale[slot/slotsPerPage] = struct{}{}
}

// erase forgets a hash, and reports whether the index file may still lead to it.
func (x *index) erase(hash uint64) (onDisk bool) {
	e, slot := x.find(hash)
	if e != nil {
		x.kill(e, slot)
	}
	return e != nil
}

// touch has a hash's slot written again.
func (x *index) touch(hash uint64) {
	if e, slot := x.find(hash); e != nil {
		x.stale[slot/slotsPerPage] = struct{}{}
	}
}

func (x *index) markUsed(hash uint64) {
	if e, _ := x.find(hash); e != nil && e.live() {
		e.bits |= flagUsed
	}
}

// pages returns the length that the index file should have.
func (x *index) pages() int { return (x.slots + slotsPerPage - 1) / slotsPerPage }

func (x *index) markAllStale() {
	for page := range x.pages() {
		x.stale[page] = struct{}{}
	}
}

// A bitSet grows as bits are set.
type bitSet []uint64

func (b bitSet) has(i int) bool { return i/64 < len(b) && b[i/64]&(1<<(i%64)) != 0 }

func (b *bitSet) set(i int, on bool) {
	if b.has(i) != on {
		*b = append(*b, make([]uint64, max(i/64+1-len(*b), 0))...)
		(*b)[i/64] ^= 1 << (i % 64)
	}
}
