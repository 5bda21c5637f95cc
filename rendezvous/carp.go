package rendezvous

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/placing"
)

// A CARP is the Cache Array Routing Protocol's placement. Use it to agree with
// other programs; otherwise a [Table] is faster and balances better.
//
// A member that is Down keeps its place in the arithmetic, so only its own keys
// move. Any other change to a list of unequal weights alters every multiplier.
type CARP struct {
	members []carpMember // by rising weight
	squid   bool
}

type carpMember struct {
	id         string
	hash       uint32
	multiplier float64
	down       bool
}

// NewCARP returns the placement of draft-vinod-carp-v1-03. A member's ID is its
// name, whose case is ignored, and keys are hashed as they are. The order of the
// list does not matter. Its errors wrap [coopcache.ErrConfig].
func NewCARP(members []coopcache.Member) (*CARP, error) {
	members, err := placing.Listed(members)
	if err != nil {
		return nil, err
	}
	names := make(map[string]string, len(members))
	for _, m := range members {
		name := lowerASCII(m.ID)
		if other, ok := names[name]; ok {
			return nil, fmt.Errorf("%w: members %q and %q differ only in case, which CARP ignores", coopcache.ErrConfig, other, m.ID)
		}
		names[name] = m.ID
	}
	slices.SortFunc(members, func(a, b coopcache.Member) int {
		return cmp.Or(cmp.Compare(a.Weight, b.Weight), cmp.Compare(lowerASCII(a.ID), lowerASCII(b.ID)))
	})
	xs, err := multipliers(members)
	if err != nil {
		return nil, err
	}
	c := &CARP{}
	for i, m := range members {
		c.members = append(c.members, carpMember{m.ID, mix(fold(0, lowerASCII(m.ID))), float64(float32(xs[i])), m.Down})
	}
	return c, nil
}

// NewSquid returns the placement of Squid's "cache_peer … carp". A member's ID is
// the peer's name, and keys pass through [SquidURL] before they are hashed.
//
// The order of the list matters as it does to Squid, and removing a member moves
// most keys: mark it Down instead. A member with under 0.1% of the total weight
// is refused. Its errors wrap [coopcache.ErrConfig].
func NewSquid(members []coopcache.Member) (*CARP, error) {
	members, err := placing.Listed(members)
	if err != nil {
		return nil, err
	}
	slices.SortStableFunc(members, func(a, b coopcache.Member) int { return cmp.Compare(a.Weight, b.Weight) })
	if len(members) > 0 {
		if share := members[0].Weight / totalWeight(members); share*1000 < 1 {
			return nil, fmt.Errorf("%w: member %q has %.3g%% of the total weight; a share under 0.1%% makes Squid's multipliers NaN",
				coopcache.ErrConfig, members[0].ID, share*100)
		}
	}
	xs, err := multipliers(members)
	if err != nil {
		return nil, err
	}
	c := &CARP{squid: true}
	for i, m := range members {
		c.members = append(c.members, carpMember{m.ID, mix(foldSigned(0, m.ID)), xs[i], m.Down})
	}
	return c, nil
}

func fold(h uint32, s string) uint32 {
	for i := range len(s) {
		h += bits.RotateLeft32(h, 19) + uint32(s[i])
	}
	return h
}

// foldSigned extends the sign of bytes over 127, as Squid does on amd64.
func foldSigned(h uint32, s string) uint32 {
	for i := range len(s) {
		h += bits.RotateLeft32(h, 19) + uint32(int8(s[i]))
	}
	return h
}

func mix(h uint32) uint32 { return bits.RotateLeft32(h+h*0x62531965, 21) }

type carpScore struct {
	id    string
	score float64
}

func higher(a, b carpScore) bool { return a.score > b.score }

// appendBest fills the empty slice best with the n highest scores of members that are up.
func (c *CARP) appendBest(best []carpScore, key string, n int) []carpScore {
	var hash uint32
	if c.squid {
		key = SquidURL(key)
	} else {
		hash = fold(0, key)
	}
	for i := range c.members {
		m := &c.members[i]
		if c.squid {
			// Squid never resets the hash, and folds for dead members too.
			hash = foldSigned(hash, key)
		}
		s := carpScore{m.id, float64(mix(hash^m.hash)) * m.multiplier}
		if !m.down && (len(best) < n || higher(s, best[n-1])) {
			best = placing.KeepBest(best, n, s, higher)
		}
	}
	return best
}

// Owner returns the ID of the member that owns key, or "" when none is up.
func (c *CARP) Owner(key string) string {
	var buf [1]carpScore
	if best := c.appendBest(buf[:0], key, 1); len(best) > 0 {
		return best[0].id
	}
	return ""
}

// AppendOwners appends the IDs of up to n members, best first. Each is the one
// that would own key if those before it were down.
func (c *CARP) AppendOwners(dst []string, key string, n int) []string {
	if n <= 0 {
		return dst
	}
	var buf [placing.Few]carpScore
	for _, s := range c.appendBest(buf[:0], key, n) {
		dst = append(dst, s.id)
	}
	return dst
}
