package tulip

import (
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/member"
)

// A Layout is a [coopcache.Placer]. It is immutable.
type Layout struct {
	members []coopcache.Member // by ID, which is also their order round the circle
	starts  []uint64           // of each subset, rising from zero
	holders []holders          // of each subset
	hashBy  HashBy
}

// holders are the indexes of a subset's members. With one member they are equal.
type holders struct {
	primary, secondary int
	side               int // -1 or 1: the way round in which further owners are sought
}

// A Subset is a run of hashes and the two members that hold it, up or down.
type Subset struct {
	First, Last uint64 // both are in the subset
	Primary     string
	Secondary   string // "" in a layout of one member
}

type options struct {
	hashBy   HashBy
	founders []string
}

// An Option changes how [New] lays out an array. All members must use the same.
type Option func(*options)

// WithHashBy says which part of a key is hashed. The default is [ByKey].
func WithHashBy(h HashBy) Option { return func(o *options) { o.hashBy = h } }

// WithFounders makes every other member join by the simple strategy. The
// founders divide the circle. A newcomer goes between the two founders whose IDs
// sort either side of its own, and only their zones shrink: to the shares that
// the three weights give, but by no more than two fifths on each side. Newcomers
// between the same two founders share that room by weight.
//
// With fewer than two founders among the members, every join is standard.
func WithFounders(ids ...string) Option {
	ids = slices.Clone(ids)
	return func(o *options) { o.founders = ids }
}

// New lays out members, whose order does not matter. An invalid member or option
// is an error that wraps [coopcache.ErrConfig].
func New(members []coopcache.Member, opts ...Option) (*Layout, error) {
	var o options
	for _, opt := range opts {
		opt(&o)
	}
	if o.hashBy > ByHost {
		return nil, fmt.Errorf("%w: HashBy is %d; want ByKey, ByDirectory or ByHost", coopcache.ErrConfig, o.hashBy)
	}
	sorted, err := member.Sorted(members)
	if err != nil {
		return nil, err
	}
	l := &Layout{members: sorted, hashBy: o.hashBy}
	if len(sorted) > 0 {
		l.cut(zoneEdges(sorted, o.founders))
	}
	return l, nil
}

// Placer returns [New] in the form that a cluster's Config takes.
func Placer(opts ...Option) func([]coopcache.Member) (coopcache.Placer, error) {
	return member.Builder(New, opts)
}

// Pinned returns a layout with the subsets of l, in which a member is down if it
// is down in members or missing from them. Members that l lacks own nothing. As
// a cluster's Placer it holds the array at l, whoever comes and goes.
func (l *Layout) Pinned(members []coopcache.Member) (coopcache.Placer, error) {
	up := make(map[string]bool, len(members))
	for _, m := range members {
		up[m.ID] = !m.Down
	}
	pinned := *l
	pinned.members = slices.Clone(l.members)
	for i, m := range pinned.members {
		pinned.members[i].Down = !up[m.ID]
	}
	return &pinned, nil
}

// Hash returns the point of the circle at which key lies.
func (l *Layout) Hash(key string) uint64 { return xxh3.HashString(l.hashBy.Part(key)) }

// Owner returns the key's primary, or the first of its other owners that is up.
func (l *Layout) Owner(key string) string {
	var buf [1]string
	l.AppendOwners(buf[:0], key, 1)
	return buf[0]
}

// AppendOwners appends up to n members that are up: the key's primary, its
// secondary, and then those beyond the secondary.
func (l *Layout) AppendOwners(dst []string, key string, n int) []string {
	return l.AppendOwnersAt(dst, l.Hash(key), n)
}

// AppendOwnersAt is AppendOwners for a point of the circle.
func (l *Layout) AppendOwnersAt(dst []string, hash uint64, n int) []string {
	if len(l.members) == 0 || n <= 0 {
		return dst
	}
	h := l.holdersAt(hash)
	if m := &l.members[h.primary]; !m.Down {
		dst, n = append(dst, m.ID), n-1
	}
	count := len(l.members)
	for i, left := h.secondary, count; n > 0 && left > 0; i, left = (i+h.side+count)%count, left-1 {
		if m := &l.members[i]; !m.Down && i != h.primary {
			dst, n = append(dst, m.ID), n-1
		}
	}
	return dst
}

func (l *Layout) holdersAt(hash uint64) holders {
	i, exact := slices.BinarySearch(l.starts, hash)
	if !exact {
		i--
	}
	return l.holders[i]
}

// Subsets returns the subsets in order, from hash zero. One that spans zero is
// listed in two parts.
func (l *Layout) Subsets() []Subset {
	subsets := make([]Subset, len(l.starts))
	for i, h := range l.holders {
		subsets[i] = Subset{First: l.starts[i], Last: lastOf(l.starts, i), Primary: l.members[h.primary].ID}
		if h.secondary != h.primary {
			subsets[i].Secondary = l.members[h.secondary].ID
		}
	}
	return subsets
}

// lastOf returns the last hash of run i. That of the final run wraps to the top.
func lastOf(starts []uint64, i int) uint64 { return starts[(i+1)%len(starts)] - 1 }
