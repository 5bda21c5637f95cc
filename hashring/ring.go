package hashring

import (
	"fmt"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/member"
	"github.com/coopcache/coopcache/internal/placing"
	"github.com/zeebo/xxh3"
)

const (
	// DefaultPoints gives members of equal weight their share with a standard
	// deviation of about 1/sqrt(2*points), or 2.6%.
	DefaultPoints = 768

	// MaxPoints is the most points that a [Ring] or an [Nginx] holds in all.
	MaxPoints = 1 << 23
)

// An Option changes how [New] builds a ring. Rings agree only if their options do.
type Option func(*settings)

type settings struct {
	points int
	seed   uint64
}

// WithPoints sets the number of points of each member. Fewer take less memory
// and balance worse. The default is [DefaultPoints].
func WithPoints(n int) Option { return func(s *settings) { s.points = n } }

// WithSeed chooses one of many independent placements of the same members. The default is 0.
func WithSeed(seed uint64) Option { return func(s *settings) { s.seed = seed } }

// A Ring is a weighted consistent hash.
//
// Every member has the same number of points, and a key belongs to the member
// with the least distance to the key, in either direction, divided by its weight.
// So only the ratios of weights matter, large weights cost nothing, and a change
// to one member moves keys only to or from that member. The order of the list
// does not matter. The zero Ring has no members.
type Ring struct {
	arcs    arcTable
	ids     []string  // of the members that are up, in the order that breaks ties
	weights []float64 // falling
	points  []point   // sorted
}

// New returns a ring of members, which may be none. Its errors wrap [coopcache.ErrConfig].
func New(members []coopcache.Member, opts ...Option) (*Ring, error) {
	s := settings{points: DefaultPoints}
	for _, opt := range opts {
		opt(&s)
	}
	up, err := placing.Ranked(members)
	if err != nil {
		return nil, err
	}
	if most := MaxPoints / max(len(members), 1); s.points < 1 || s.points > most {
		return nil, fmt.Errorf("%w: %d points for each of %d members; want WithPoints of 1 to %d", coopcache.ErrConfig, s.points, len(members), most)
	}
	points := make([]point, 0, len(up)*s.points)
	for i, m := range up {
		stream := placing.NewStream(m.ID, s.seed)
		for range s.points {
			points = append(points, makePoint(uint32(stream.Next()>>32), i))
		}
	}
	return newRing(up, points), nil
}

// Placer returns New in the form that a cluster's Config takes.
func Placer(opts ...Option) func([]coopcache.Member) (coopcache.Placer, error) {
	return member.Builder(New, opts)
}

func newRing(up []coopcache.Member, points []point) *Ring {
	slices.Sort(points)
	r := &Ring{points: points}
	for _, m := range up {
		r.ids = append(r.ids, m.ID)
		r.weights = append(r.weights, m.Weight)
	}
	if len(points) > 0 {
		r.arcs = newArcTable(divide(points, r.weights), len(up))
	}
	return r
}

// Owner returns the ID of the member that owns key, or "" when none is up.
func (r *Ring) Owner(key string) string {
	if len(r.ids) == 0 {
		return ""
	}
	return r.ids[r.arcs.owner(uint32(xxh3.HashString(key)>>32))]
}

// AppendOwners appends the IDs of up to n members, best first. Each is the one
// that would own key if those before it were down.
func (r *Ring) AppendOwners(dst []string, key string, n int) []string {
	switch n = min(n, len(r.ids)); {
	case n <= 0:
		return dst
	case n == 1:
		return append(dst, r.Owner(key))
	}
	return r.appendNearest(dst, uint32(xxh3.HashString(key)>>32), n)
}

// appendNearest walks away from pos in both directions, until every member has
// been met or not even the heaviest could still be among the first n.
func (r *Ring) appendNearest(dst []string, pos uint32, n int) []string {
	var (
		buf  [placing.Few]claim
		seen placing.Set
	)
	best := buf[:0]
	ahead, _ := slices.BinarySearch(r.points, makePoint(pos, 0))
	behind := ahead - 1
	for unseen := len(r.ids); unseen > 0; {
		if ahead == len(r.points) {
			ahead = 0
		}
		if behind < 0 {
			behind = len(r.points) - 1
		}
		p, distance := r.points[ahead], r.points[ahead].pos()-pos
		if d := pos - r.points[behind].pos(); d < distance {
			p, distance = r.points[behind], d
			behind--
		} else {
			ahead++
		}
		if len(best) == n && best[n-1].beats(claim{float64(distance), r.weights[0], 0}) {
			break
		}
		if m := p.member(); seen.Add(m) {
			best = placing.KeepBest(best, n, claim{float64(distance), r.weights[m], m}, claim.beats)
			unseen--
		}
	}
	for _, c := range best {
		dst = append(dst, r.ids[c.member])
	}
	return dst
}
