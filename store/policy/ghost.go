package policy

import (
	"math"
	"math/rand/v2"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/internal/paged"
)

// A ghost is a queue of the hashes of evicted keys, with the sizes that their
// objects had. It takes 24 bytes a key. The zero value is empty.
type ghost struct {
	bytes int64

	// traces[0] is no key: it closes the ring of the others, and 0 ends a chain.
	traces  paged.Array[trace]
	buckets paged.Array[uint32] // the first of each chain
	spare   uint32              // the first of a chain of traces that are not in use

	// scatter is random, so that no choice of keys makes a long chain. It changes no result.
	scatter uint64
}

type trace struct {
	hash, size          uint32
	older, newer, chain uint32
}

// fingerprint is short to keep a ghost small. A collision only treats a new key as one that came back.
func fingerprint(key string) uint32 { return uint32(xxh3.HashString(key)) }

// ghostSize is what an object counts in a ghost: never 0, so that bytes bound the number of keys.
func ghostSize(e *Entry) int64 { return min(max(e.Size, 1), math.MaxUint32) }

func (g *ghost) at(i uint32) *trace { return g.traces.At(int(i)) }

func (g *ghost) bucket(hash uint32) *uint32 {
	return g.buckets.At(bucketOf(uint64(hash)*g.scatter>>32, g.buckets.Len()))
}

// link returns what points to the trace of a hash, or else the 0 at the end of its chain.
func (g *ghost) link(hash uint32) *uint32 {
	link := g.bucket(hash)
	for *link != 0 && g.at(*link).hash != hash {
		link = &g.at(*link).chain
	}
	return link
}

// add makes e's key the newest, unless it is there.
func (g *ghost) add(e *Entry) {
	if g.traces.Len() == 0 {
		g.traces.Push(trace{})
		g.buckets.Push(0)
		g.scatter = rand.Uint64() | 1
	}
	if g.spare == 0 {
		g.grow()
	}
	hash := fingerprint(e.Key)
	link := g.link(hash)
	if *link != 0 {
		return
	}
	i, newest := g.spare, g.at(0).older
	g.spare = g.at(i).chain
	*g.at(i) = trace{hash: hash, size: uint32(ghostSize(e)), older: newest}
	*link, g.at(newest).newer, g.at(0).older = i, i, i
	g.bytes += ghostSize(e)
}

// grow adds a spare trace and a bucket.
func (g *ghost) grow() {
	g.spare = uint32(g.traces.Len())
	g.traces.Push(trace{})

	split := g.buckets.At(nextToSplit(g.buckets.Len()))
	i := *split
	*split = 0
	g.buckets.Push(0)
	for i != 0 {
		t := g.at(i)
		bucket := g.bucket(t.hash)
		i, t.chain, *bucket = t.chain, *bucket, i
	}
}

// take removes key, and reports whether it was there.
func (g *ghost) take(key string) bool { return g.bytes > 0 && g.remove(fingerprint(key)) }

// trim drops the oldest keys until at most limit bytes are left.
func (g *ghost) trim(limit int64) {
	for g.bytes > max(limit, 0) {
		g.remove(g.at(g.at(0).newer).hash)
	}
}

func (g *ghost) remove(hash uint32) bool {
	link := g.link(hash)
	i := *link
	if i == 0 {
		return false
	}
	t := g.at(i)
	g.at(t.older).newer, g.at(t.newer).older = t.newer, t.older
	*link, t.chain, g.spare = t.chain, g.spare, i
	g.bytes -= int64(t.size)
	return true
}
