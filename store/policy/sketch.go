package policy

import (
	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/internal/paged"
)

// A sketch estimates how often each key was used lately: a count-min sketch with
// counters of four bits. All four counters of a key are in one cache line.
type sketch struct {
	blocks paged.Array[sketchBlock]
	added  int // uses counted; halved with the counters

	// The blocks below aging have yet to be halved. Each use halves a few, so none waits for them all.
	aging int
}

// A sketchBlock has four rows of 32 counters, each in two words.
type sketchBlock [8]uint64

const (
	maxCount     = 15
	keysPerBlock = 4
	agingStep    = 32 // blocks
)

// fit grows the sketch by a block if it is too small for this many keys. The new
// block starts with the counts of the one whose keys it shares out.
func (s *sketch) fit(keys int) {
	switch n := s.blocks.Len(); {
	case n == 0:
		s.blocks.Push(sketchBlock{})
	case n*keysPerBlock < keys:
		s.blocks.Push(*s.blocks.At(nextToSplit(n)))
	}
}

// locate returns a key's block, and bits from which each row takes five.
func (s *sketch) locate(key string) (*sketchBlock, uint64) {
	hash := xxh3.HashString(key)
	return s.blocks.At(bucketOf(hash, s.blocks.Len())), hash >> 40
}

func (b *sketchBlock) counter(row int, picks uint64) (word *uint64, shift uint64) {
	pick := picks >> (5 * row)
	return &b[2*row+int(pick&1)], pick >> 1 & 15 * 4
}

func (s *sketch) estimate(key string) uint64 {
	block, picks := s.locate(key)
	least := uint64(maxCount)
	for row := range 4 {
		word, shift := block.counter(row, picks)
		least = min(least, *word>>shift&maxCount)
	}
	return least
}

// add counts a use of key. Once period uses are counted, every counter is halved.
func (s *sketch) add(key string, period int) {
	block, picks := s.locate(key)
	counted := 0
	for row := range 4 {
		if word, shift := block.counter(row, picks); *word>>shift&maxCount < maxCount {
			*word += 1 << shift
			counted = 1
		}
	}
	if s.added += counted; s.added >= period && s.aging == 0 {
		s.added, s.aging = s.added/2, s.blocks.Len()
	}
	for range min(s.aging, agingStep) {
		s.aging--
		old := s.blocks.At(s.aging)
		for i := range old {
			old[i] = old[i] >> 1 & 0x7777777777777777
		}
	}
}
