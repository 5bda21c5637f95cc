package policy

import (
	"math"

	"github.com/zeebo/xxh3"
)

// S3FIFO keeps new entries in a small queue of a tenth of the capacity. Those
// read twice there move on to a main queue that works like CLOCK. The rest are
// evicted early and remembered in a ghost queue; if one comes back, it goes
// straight to main. So a scan or a run of one-time requests evicts little.
func S3FIFO(capacity int64) Policy {
	return &s3fifo{
		mainBytes: capacity - capacity/10,
		ghost:     ghost{maxBytes: capacity - capacity/10, places: map[uint32]uint32{}},
	}
}

// The queue that an entry belongs in, kept in its slot.
const (
	inSmall = iota
	inMain
)

const usesToPromote = 2

type s3fifo struct {
	small, main Queue
	mainBytes   int64
	ghost       ghost
}

// Admit looks in the ghost before the evictions for e can push e's key out of it.
func (p *s3fifo) Admit(e *Entry) bool {
	if p.ghost.take(e.Key) {
		e.State = inMain
	}
	return true
}

func (p *s3fifo) Add(e *Entry)           { p.queueOf(e).Push(e) }
func (p *s3fifo) Hit(e *Entry)           { e.use(maxUses) }
func (p *s3fifo) ConcurrentHit(e *Entry) { e.use(maxUses) }
func (p *s3fifo) Remove(e *Entry)        { p.queueOf(e).Remove(e) }

func (p *s3fifo) queueOf(e *Entry) *Queue {
	if e.State == inMain {
		return &p.main
	}
	return &p.small
}

func (p *s3fifo) Evict() *Entry {
	if p.main.Bytes() <= p.mainBytes {
		for e := p.small.Pop(); e != nil; e = p.small.Pop() {
			if e.uses.Load() < usesToPromote {
				p.ghost.add(e.Key, e.Size)
				return e
			}
			e.uses.Store(0)
			e.State = inMain
			p.main.Push(e)
		}
	}
	return reinsertUsed(&p.main)
}

// A ghost is a FIFO of the hashes of evicted keys, bounded by the sizes that
// their objects had.
type ghost struct {
	maxBytes, bytes int64
	queue           []trace           // oldest first
	popped          uint32            // the place of queue[0]
	places          map[uint32]uint32 // by hash
}

// A trace is one key in the ghost. Size zero marks one that was taken out.
type trace struct {
	hash, size uint32
}

// fingerprint is short to keep the ghost small. A collision only sends a new key to main.
func fingerprint(key string) uint32 { return uint32(xxh3.HashString(key)) }

func (g *ghost) add(key string, size int64) {
	t := trace{fingerprint(key), uint32(min(max(size, 1), math.MaxUint32))}
	if _, held := g.places[t.hash]; held || int64(t.size) > g.maxBytes {
		return
	}
	for g.bytes+int64(t.size) > g.maxBytes {
		g.clear(&g.queue[0])
		g.queue = g.queue[1:]
		g.popped++
	}
	g.places[t.hash] = g.popped + uint32(len(g.queue))
	g.queue = append(g.queue, t)
	g.bytes += int64(t.size)
}

// take removes key, and reports whether it was there.
func (g *ghost) take(key string) bool {
	place, held := g.places[fingerprint(key)]
	if !held {
		return false
	}
	g.clear(&g.queue[place-g.popped])
	if len(g.queue) > 2*len(g.places)+16 {
		g.compact()
	}
	return true
}

func (g *ghost) clear(t *trace) {
	if t.size > 0 {
		delete(g.places, t.hash)
		g.bytes -= int64(t.size)
		t.size = 0
	}
}

// compact closes the gaps that take leaves, which no eviction reaches while the ghost is not full.
func (g *ghost) compact() {
	kept := g.queue[:0]
	for _, t := range g.queue {
		if t.size > 0 {
			g.places[t.hash] = g.popped + uint32(len(kept))
			kept = append(kept, t)
		}
	}
	g.queue = kept
}
