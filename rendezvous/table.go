package rendezvous

import (
	"cmp"
	"math"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/member"
	"github.com/coopcache/coopcache/internal/placing"
	"github.com/zeebo/xxh3"
)

// An Option changes how [New] builds a table. Tables agree only if their options do.
type Option func(*settings)

type settings struct{ seed uint64 }

// WithSeed chooses one of many independent placements of the same members. The default is 0.
func WithSeed(seed uint64) Option { return func(s *settings) { s.seed = seed } }

// A Table is a weighted rendezvous hash.
//
// Only the ratios of weights matter, a change to one member moves keys only to or
// from that member, and the order of the list does not matter. A lookup scores
// many members at once, with AVX2 or AVX-512 where the processor has them, and
// then takes one logarithm for each distinct weight. The zero Table has no members.
type Table struct {
	ids    []string // of the members that are up, in the order that breaks ties
	groups []group
	logs   *logTable
	kernel kernel

	oneClass bool // and one batch of groups, so that scores compare without logarithms
}

// A group is at most groupSize members of one class, adjacent in ids.
type group struct {
	rows    []row
	inverse float64 // 1/weight
	first   int     // index in ids
	size    int
}

// New returns a table of at most 65,536 members, which may be none. Its errors
// wrap [coopcache.ErrConfig].
func New(members []coopcache.Member, opts ...Option) (*Table, error) {
	var s settings
	for _, opt := range opts {
		opt(&s)
	}
	up, err := placing.Ranked(members)
	if err != nil {
		return nil, err
	}
	t := &Table{logs: sharedLogs(), kernel: fastestKernel()}
	for i, m := range up {
		if i == 0 || m.Weight != up[i-1].Weight || t.groups[len(t.groups)-1].size == groupSize {
			t.groups = append(t.groups, group{inverse: 1 / m.Weight, first: i})
		}
		stream := placing.NewStream(m.ID, s.seed)
		t.groups[len(t.groups)-1].add(stream.Next())
		t.ids = append(t.ids, m.ID)
	}
	t.oneClass = len(up) > 0 && up[0].Weight == up[len(up)-1].Weight && len(t.groups) <= batch
	return t, nil
}

// Placer returns New in the form that a cluster's Config takes.
func Placer(opts ...Option) func([]coopcache.Member) (coopcache.Placer, error) {
	return member.Builder(New, opts)
}

func (g *group) add(hash uint64) {
	if g.size%lanes == 0 {
		g.rows = append(g.rows, emptyRow())
	}
	r := &g.rows[g.size/lanes]
	r.mul[g.size%lanes] = uint32(hash) | 1
	r.xor[g.size%lanes] = uint32(hash>>32)&^tagMask | uint32(g.size)
	g.size++
}

func hashKey(key string) uint32 { return uint32(xxh3.HashString(key)) &^ tagMask }

// rank orders members across classes; the least wins. It is the score as an
// exponential variable of rate weight, over the member's index in 16 bits. Floats
// above zero sort as their bits do, and a lone product rounds alike everywhere.
func (t *Table) rank(g *group, score uint32) uint64 {
	cost := float64(t.logs.exponential(score>>tagBits)) * g.inverse
	return math.Float64bits(cost)&^math.MaxUint16 | uint64(g.first+int(score&tagMask))
}

// Owner returns the ID of the member that owns key, or "" when none is up.
func (t *Table) Owner(key string) string {
	k, best := hashKey(key), uint64(math.MaxInt64)
	var scores [batch]uint32
	switch {
	case len(t.ids) == 0:
		return ""
	case t.oneClass:
		if lowest(t.kernel, k, t.groups, &scores); len(t.groups) == 1 {
			return t.ids[scores[0]&tagMask]
		}
		// Between groups a tie goes to the earlier, whatever the tags.
		for i, s := range scores[:len(t.groups)] {
			best = lesser(best, uint64(s>>tagBits)<<16|uint64(i)<<tagBits|uint64(s&tagMask))
		}
		return t.ids[uint16(best)]
	}
	for rest := t.groups; len(rest) > 0; {
		groups := rest[:min(len(rest), batch)]
		rest = rest[len(groups):]
		lowest(t.kernel, k, groups, &scores)
		for i := range groups {
			best = lesser(best, t.rank(&groups[i], scores[i]))
		}
	}
	return t.ids[uint16(best)]
}

// lesser is min for numbers under 2^63. The compiler gives min a branch when its
// result indexes memory, and here that branch cannot be predicted.
func lesser(a, b uint64) uint64 {
	d := b - a
	return a + d&uint64(int64(d)>>63)
}

// AppendOwners appends the IDs of up to n members, best first. Each is the one
// that would own key if those before it were down.
func (t *Table) AppendOwners(dst []string, key string, n int) []string {
	switch n = min(n, len(t.ids)); {
	case n <= 0:
		return dst
	case n == 1:
		return append(dst, t.Owner(key))
	}
	var (
		rankBuf  [placing.Few]uint64
		scoreBuf [placing.Few]uint32
	)
	k, ranks, scores := hashKey(key), rankBuf[:0], scoreBuf[:0]
	for i := range t.groups {
		g := &t.groups[i]
		scores = g.appendLowest(scores[:0], k, n)
		for _, s := range scores {
			ranks = placing.KeepBest(ranks, n, t.rank(g, s), cmp.Less)
		}
	}
	for _, rank := range ranks {
		dst = append(dst, t.ids[uint16(rank)])
	}
	return dst
}
