package purge

import (
	"math/bits"
	"sync/atomic"

	"github.com/zeebo/xxh3"
)

// An index finds the rules that cover a text. Its zero value has none.
//
// Nearly every hit is covered by no rule, and a walk down the tree to learn that
// costs a memory access for each node. So a small filter answers first.
type index struct {
	tree   *node
	filter *filter
}

// with returns an index that also has a rule at text.
func (x index) with(text string, exact bool, m marks) index {
	if x.filter == nil {
		x.filter = new(filter)
	}
	x.filter.add(text)
	return index{x.tree.with(text, exact, m), x.filter}
}

// match adds to found the rules that cover text.
func (x *index) match(text string, found *marks) {
	if x.filter != nil && x.filter.mayStart(text) {
		x.tree.match(text, found)
	}
}

// A filter is a Bloom filter of the rules' texts, with their lengths. An index shares
// it with those made from it: a rule that it has too early only costs a walk.
type filter struct {
	always  atomic.Bool                      // a text is empty, or too long to be noted
	lengths [filterLength / 64]atomic.Uint64 // a bit for each
	last    [filterLength]atomic.Uint64      // for each length, a bit for each last byte
	words   [4096]atomic.Uint64
}

const filterLength = 2048

func (f *filter) add(text string) {
	n := len(text)
	if n == 0 || n >= filterLength {
		f.always.Store(true)
		return
	}
	word, mask := f.place(text)
	word.Or(mask)
	f.last[n].Or(1 << (text[n-1] % 64))
	f.lengths[n/64].Or(1 << (n % 64))
}

func (f *filter) place(text string) (word *atomic.Uint64, mask uint64) {
	h := xxh3.HashString(text)
	return &f.words[h>>32%uint64(len(f.words))], 1<<(h%64) | 1<<(h>>6%64) | 1<<(h>>12%64)
}

// mayStart is false if text starts with no rule's text.
func (f *filter) mayStart(text string) bool {
	for i := range min(len(text)/64+1, len(f.lengths)) {
		for lengths := f.lengths[i].Load(); lengths != 0; lengths &= lengths - 1 {
			n := i*64 + bits.TrailingZeros64(lengths)
			if n > len(text) {
				break
			}
			if f.last[n].Load()&(1<<(text[n-1]%64)) == 0 {
				continue
			}
			if word, mask := f.place(text[:n]); word.Load()&mask == mask {
				return true
			}
		}
	}
	return f.always.Load()
}
