package disk

import (
	"encoding/binary"
	"math"
	"strings"
	"time"

	"github.com/zeebo/xxh3"
)

// A floodGuard says when the cleaner must pass cold segments by, and age the rest.
// Without it, an old working set would shut out a new one that does not fit in the
// room that is left, since the new one would be evicted before it is read again.
type floodGuard struct {
	owed   int64 // bytes to be cleaned oldest first, whatever is cold
	spared int64 // bytes cleaned from cold segments, less what oldest-first cleaning has made up for

	evicted ghost
	bodies  bodies
	// Whether the latest puts were mostly of huge bodies; and of ones that the disk cannot hold.
	huge, tooBig majority
}

// A majority says whether most of the bytes that were put lately are of one kind.
// It is the lead that they have over the others.
type majority int64

func (m *majority) count(ofKind bool, size, maxLead int64) {
	if !ofKind {
		size = -size
	}
	*m = majority(min(max(int64(*m)+size, 0), maxLead))
}

func (m majority) holds() bool { return m > 0 }

const (
	// maxTurnovers is how many times a flood may fill the disk before it counts as the usual traffic.
	maxTurnovers = 8

	// regret is how many bytes are cleaned oldest first for each evicted byte that is put again.
	regret = 4
)

// put notes a new object. One that was evicted lately shows that more room would have paid.
func (f *floodGuard) put(it *item, limit int64, now time.Time) {
	size := f.bodies.add(it.key, it.size, now)
	f.huge.count(size > limit/hugeShare, it.size, segmentBytes(limit))
	f.tooBig.count(size > limit, it.size, segmentBytes(limit))
	if weight := f.evicted.take(it.hash); weight > 0 && size <= limit {
		f.owed = min(f.owed+regret*weight, max(f.owed, limit))
	}
}

// mayTakeCold reports whether the cleaner may take a cold segment, and if so counts it.
func (f *floodGuard) mayTakeCold(size, limit int64) bool {
	switch {
	case f.tooBig.holds(): // no room would be enough
		return true
	case f.owed >= size:
		return false
	}
	if f.spared += size; f.spared/maxTurnovers > limit {
		f.spared, f.owed = 0, 2*limit // an object that was read once lasts two rounds
	}
	return true
}

func (f *floodGuard) tookOldest(size int64) {
	f.owed, f.spared = max(f.owed-size, 0), max(f.spared-maxTurnovers*size, 0)
}

// A ghost holds a sample of the hashes that were evicted lately. Each stands for
// the bytes that were evicted since the one before.
type ghost struct {
	newer, older map[uint64]int64
	unsampled    int64
}

// samplesPerDisk is how many hashes stand for one disk of evictions, and fill one map.
const samplesPerDisk = 1024

func (g *ghost) add(hash uint64, size, limit int64) {
	if g.unsampled += size; g.unsampled < limit/samplesPerDisk {
		return
	}
	if g.newer == nil || len(g.newer) >= samplesPerDisk {
		g.newer, g.older = map[uint64]int64{}, g.newer
	}
	g.newer[hash], g.unsampled = g.unsampled, 0
}

// take forgets a hash, and returns the bytes that it stood for, or 0.
func (g *ghost) take(hash uint64) int64 {
	weight := max(g.newer[hash], g.older[hash])
	if weight > 0 {
		delete(g.newer, hash)
		delete(g.older, hash)
	}
	return weight
}

// bodies weighs what has been put of the largest recent bodies. The chunks of one
// body have keys that hold a NUL and differ only in their last eight bytes, a number, as
// package httpcache makes them. Bodies that share a cell wear each other down, so
// the heavier one keeps it.
type bodies [256]body

type body struct {
	hash     uint64
	size     int64 // the most that one download has put
	download int64 // what the latest has put
	lastPut  time.Time
	last     uint64 // the number of the chunk that was put then
}

const (
	chunkNumberBytes = 8

	// A body is huge from this part of the disk, and has arrived after this long without a chunk.
	hugeShare     = 8
	downloadPause = 5 * time.Second
)

// cell returns the cell for key's body and that body's hash, or nil if key is no chunk's.
func (b *bodies) cell(key string) (*body, uint64) {
	name := key[:max(len(key)-chunkNumberBytes, 0)]
	if strings.IndexByte(name, 0) <= 0 {
		return nil, 0
	}
	hash := xxh3.HashString(name)
	return &b[hash%uint64(len(b))], hash
}

// find returns the body that key is a chunk of, or nil.
func (b *bodies) find(key string) *body {
	if cell, hash := b.cell(key); cell != nil && cell.hash == hash {
		return cell
	}
	return nil
}

// add counts an object, and returns the weight of its body so far, or 0.
func (b *bodies) add(key string, size int64, now time.Time) int64 {
	cell, hash := b.cell(key)
	if cell == nil {
		return 0
	}
	switch number := binary.BigEndian.Uint64([]byte(key[len(key)-chunkNumberBytes:])); {
	case cell.hash == hash:
		// A download that goes on where it stalled is still the same one.
		if now.Sub(cell.lastPut) > downloadPause && number != cell.last+1 {
			cell.download = 0
		}
		cell.download, cell.lastPut, cell.last = cell.download+size, now, number
		// Chunks that are put again do not make the body longer than their numbers allow.
		cell.size = max(cell.size, min(cell.download, (int64(min(number, math.MaxInt32))+1)*size))
		return cell.size
	case cell.size > size && now.Sub(cell.lastPut) < time.Hour:
		cell.size -= size
	default:
		*cell = body{hash, size, size, now, number}
	}
	return 0
}
