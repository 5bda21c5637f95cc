// Package placing holds what the placers have in common. Placements
// depend on every bit that it computes.
package placing

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/member"
	"github.com/zeebo/xxh3"
)

const (
	// MaxMembers lets a member's index fit in 16 bits.
	MaxMembers = 1 << 16

	// Within this range no product or quotient with a weight overflows.
	minWeight = 1e-100
	maxWeight = 1e100
)

// Listed checks members and returns a copy, in their order, with no zero weight.
func Listed(members []coopcache.Member) ([]coopcache.Member, error) {
	if len(members) > MaxMembers {
		return nil, fmt.Errorf("%w: %d members; want at most %d", coopcache.ErrConfig, len(members), MaxMembers)
	}
	return member.Check(members)
}

// Ranked checks members and returns those that are up, in the order that breaks
// ties: heaviest first, then by ID. Weights are rounded to 21 significant bits,
// so that the product of one and a uint32 is exact in a float64.
func Ranked(members []coopcache.Member) ([]coopcache.Member, error) {
	listed, err := Listed(members)
	if err != nil {
		return nil, err
	}
	up := listed[:0]
	for _, m := range listed {
		if m.Weight < minWeight || m.Weight > maxWeight {
			return nil, fmt.Errorf("%w: member %q has weight %v; want %v to %v", coopcache.ErrConfig, m.ID, m.Weight, minWeight, maxWeight)
		}
		if !m.Down {
			m.Weight = math.Float64frombits((math.Float64bits(m.Weight) + 1<<31) >> 32 << 32)
			up = append(up, m)
		}
	}
	slices.SortFunc(up, func(a, b coopcache.Member) int {
		return cmp.Or(cmp.Compare(b.Weight, a.Weight), cmp.Compare(a.ID, b.ID))
	})
	return up, nil
}

// A Stream is a SplitMix64 sequence of pseudo-random numbers.
type Stream uint64

// NewStream returns the sequence that belongs to a member.
func NewStream(id string, seed uint64) Stream { return Stream(xxh3.HashStringSeed(id, seed)) }

// Next returns the next number.
func (s *Stream) Next() uint64 {
	*s += 0x9e3779b97f4a7c15
	z := uint64(*s)
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	return z ^ z>>31
}

// KeepBest adds v to best, which is sorted by before and holds at most n values.
// It does not allocate if best has room for n.
func KeepBest[T any](best []T, n int, v T, before func(a, b T) bool) []T {
	switch {
	case len(best) < n:
		best = append(best, v)
	case n <= 0 || !before(v, best[n-1]):
		return best
	}
	i := len(best) - 1
	for ; i > 0 && before(v, best[i-1]); i-- {
		best[i] = best[i-1]
	}
	best[i] = v
	return best
}

// Few is the number of owners that a placer can rank without allocating.
const Few = 16

// A Set holds members' indexes. The zero value is empty, and does not allocate
// for indexes under 1,024.
type Set struct {
	low  [16]uint64
	high *[MaxMembers / 64]uint64
}

// Add adds i and reports whether it is new.
func (s *Set) Add(i uint16) bool {
	words := s.low[:]
	if int(i/64) >= len(words) {
		if s.high == nil {
			s.high = new([MaxMembers / 64]uint64)
		}
		words = s.high[:]
	}
	old := words[i/64]
	words[i/64] |= 1 << (i % 64)
	return words[i/64] != old
}
