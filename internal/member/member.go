// Package member checks the member lists that placers are built from.
package member

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/coopcache/coopcache"
)

// Check returns a copy of members, in their order, with each zero weight set to
// one. An empty or repeated ID, or a weight that is negative or not finite, is
// an error that wraps [coopcache.ErrConfig] and names the member.
func Check(members []coopcache.Member) ([]coopcache.Member, error) {
	out := slices.Clone(members)
	seen := make(map[string]bool, len(out))
	for i, m := range out {
		switch {
		case m.ID == "":
			return nil, fmt.Errorf("%w: member %d of %d (address %q) has an empty ID", coopcache.ErrConfig, i+1, len(out), m.Addr)
		case seen[m.ID]:
			return nil, fmt.Errorf("%w: member %q is listed twice; IDs must differ", coopcache.ErrConfig, m.ID)
		case m.Weight < 0 || math.IsNaN(m.Weight) || math.IsInf(m.Weight, 0):
			return nil, fmt.Errorf("%w: member %q has weight %v; want a finite number above 0, or 0 for 1", coopcache.ErrConfig, m.ID, m.Weight)
		case m.Weight == 0:
			out[i].Weight = 1
		}
		seen[m.ID] = true
	}
	return out, nil
}

// Sorted is Check with the result ordered by ID, for placers that must not
// depend on the order of the list.
func Sorted(members []coopcache.Member) ([]coopcache.Member, error) {
	out, err := Check(members)
	slices.SortFunc(out, func(a, b coopcache.Member) int { return strings.Compare(a.ID, b.ID) })
	return out, err
}

// Builder binds the options of a placer's constructor, and makes its result an
// interface that is nil after an error.
func Builder[P coopcache.Placer, O any](build func([]coopcache.Member, ...O) (P, error), opts []O) func([]coopcache.Member) (coopcache.Placer, error) {
	return func(members []coopcache.Member) (coopcache.Placer, error) {
		p, err := build(members, opts...)
		if err != nil {
			return nil, err
		}
		return p, nil
	}
}
