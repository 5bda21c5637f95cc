package rendezvous

import (
	"cmp"
	"math"

	"github.com/coopcache/coopcache/internal/placing"
)

// A member's score for a key is key*mul ^ xor, and the lowest wins. The key's low
// byte is zero, so the score's low byte is that of xor, which holds a tag: the
// member's index in its group. The minimum thus names its own member, and no
// second pass has to look for it. The tag takes no part in the upper 24 bits, so
// a member's score does not depend on who else is in the table.
const (
	tagBits   = 8
	tagMask   = 1<<tagBits - 1
	groupSize = 1 << tagBits
	lanes     = 16
)

// A row is the members that fill one AVX-512 vector, or two of AVX2. The assembly knows its layout.
type row struct{ mul, xor [lanes]uint32 }

// emptyRow returns a row whose lanes never win.
func emptyRow() (r row) {
	for i := range r.xor {
		r.xor[i] = math.MaxUint32
	}
	return r
}

func (r *row) score(key uint32, lane uint) uint32 { return key*r.mul[lane] ^ r.xor[lane] }

// A kernel is a way to find the lowest score of a group. All give the same answer.
type kernel uint8

const (
	kernelGo kernel = iota
	kernelAVX2
	kernelAVX512
)

// batch is the most groups that one call of a kernel takes.
const batch = 8

// lowestGo writes the lowest score of each of 1 to batch groups.
func lowestGo(_ kernel, key uint32, groups []group, scores *[batch]uint32) {
	for i := range groups {
		g := &groups[i]
		even, odd := uint32(math.MaxUint32), uint32(math.MaxUint32)
		for m := uint(0); m < uint(g.size); m += 4 {
			r, lane := &g.rows[m/lanes], m&(lanes-4)
			even = min(even, r.score(key, lane), r.score(key, lane+2))
			odd = min(odd, r.score(key, lane+1), r.score(key, lane+3))
		}
		scores[i] = min(even, odd)
	}
}

// appendLowest fills the empty slice scores with the group's n lowest, in order.
func (g *group) appendLowest(scores []uint32, key uint32, n int) []uint32 {
	if n == 2 && g.size >= 2 {
		// Two copies are the common case, and need no branch.
		first, second := uint32(math.MaxUint32), uint32(math.MaxUint32)
		for m := range uint(g.size) {
			s := g.rows[m/lanes].score(key, m%lanes)
			first, second = min(first, s), min(second, max(first, s))
		}
		return append(scores, first, second)
	}
	for m := range uint(g.size) {
		if s := g.rows[m/lanes].score(key, m%lanes); len(scores) < n || s < scores[n-1] {
			scores = placing.KeepBest(scores, n, s, cmp.Less)
		}
	}
	return scores
}
