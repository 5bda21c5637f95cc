package peers

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/internal/member"
)

// SpareOwners stand in, beyond the number of copies, for owners that are sick.
const SpareOwners = 2

// A Build makes the placer for a list of members, which is sorted by ID.
type Build func(members []coopcache.Member) (coopcache.Placer, error)

// A Placement is a placer and the peers that it names.
type Placement struct {
	Placer coopcache.Placer
	Peers  []*Peer // by ID
	ByID   map[string]*Peer
}

// A View is this node's idea of the array. It is immutable.
type View struct {
	Placement
	Members []coopcache.Member // one for each of Peers
	ByRank  []*Peer            // the order in which members become witnesses
	Digest  uint64             // equal in nodes that place alike
	Layout  uint64             // changes with the members and their weights, but not with who is down

	self        string
	primary     *primaries
	listedAt    string // this node's address in the list
	sample      protocol.Settings
	listed      []coopcache.Member // as the Membership gave them
	placed      []coopcache.Member // those of Members that are not retired
	stamp       uint64             // of the roster that says so
	build       Build
	earlier     []earlierPlacement // newest first
	withoutSelf func() coopcache.Placer
}

type earlierPlacement struct {
	Placement
	until time.Duration
}

// nextView builds the view that follows old. The peers that stay keep their health.
func nextView(old *View, self *Peer, listed []coopcache.Member, roster protocol.Roster, build Build) (*View, error) {
	members, err := member.Sorted(listed)
	if err != nil {
		return nil, err
	}
	if len(members) == 0 {
		return nil, fmt.Errorf("%w: the list of members is empty", coopcache.ErrConfig)
	}
	v := &View{listed: slices.Clone(listed), Members: members, build: build}
	v.ByID = make(map[string]*Peer, len(members))
	addrs := make(map[string]string, len(members))
	for _, m := range members {
		addr := cmp.Or(m.Addr, m.ID)
		if !m.Down {
			if other, taken := addrs[addr]; taken {
				return nil, fmt.Errorf("%w: members %q and %q both have the address %q", coopcache.ErrConfig, other, m.ID, addr)
			}
			addrs[addr] = m.ID
		}
		p := old.ByID[m.ID]
		if m.ID == self.ID {
			p, v.listedAt = self, addr
		} else if p == nil || p.Addr != addr {
			p = New(m.ID, addr)
		}
		v.Peers, v.ByID[m.ID] = append(v.Peers, p), p
	}
	v.ByRank = slices.Clone(v.Peers)
	slices.SortStableFunc(v.ByRank, func(a, b *Peer) int { return cmp.Compare(a.Rank, b.Rank) })
	// A retired member has been replaced, so its keys are divided as if it had been removed.
	v.stamp, v.placed = roster.Stamp(), slices.DeleteFunc(slices.Clone(members), func(m coopcache.Member) bool { return roster.Has(m.ID) })
	if len(v.placed) == 0 {
		v.placed = members
	}
	members = v.placed
	if v.Placer, err = build(slices.Clone(members)); err != nil {
		return nil, fmt.Errorf("placing %d members: %w", len(members), err)
	}
	v.Digest, v.self, v.primary = Digest(members, v.Placer), self.ID, newPrimaries(v.Placer, self.ID)
	up := slices.Clone(members)
	for i := range up {
		up[i].Down = false
	}
	v.Layout = xxh3.Hash(appendMembers(nil, up)) | 1
	v.sample = sample(members, v.Placer)
	v.withoutSelf = sync.OnceValue(func() coopcache.Placer {
		p, err := build(slices.DeleteFunc(slices.Clone(members), func(m coopcache.Member) bool { return m.ID == self.ID }))
		if err != nil {
			return v.Placer
		}
		return p
	})
	return v, nil
}

// Digest samples the placer too, since nodes may be at different steps of a migration.
func Digest(members []coopcache.Member, placer coopcache.Placer) uint64 {
	b := appendMembers(nil, members)
	var owners []string
	for i := range 256 {
		owners = placer.AppendOwners(owners[:0], strconv.Itoa(i), 2)
		for _, id := range owners {
			b = append(b, id...)
		}
	}
	return xxh3.Hash(b)
}

func appendMembers(b []byte, members []coopcache.Member) []byte {
	for _, m := range members {
		b = strconv.AppendBool(strconv.AppendFloat(strconv.AppendQuoteToASCII(b, m.ID), m.Weight, 'x', -1, 64), m.Down)
	}
	return b
}

// lists reports whether the view was built from these members, in any order.
func (v *View) lists(members []coopcache.Member) bool {
	if slices.Equal(members, v.listed) {
		return true
	}
	sorted, err := member.Sorted(members)
	return err == nil && slices.Equal(sorted, v.Members)
}

// Removed returns the members that the last change took out of the list, which may still run.
func (v *View) Removed(now time.Duration) (removed []*Peer) {
	if len(v.earlier) > 0 && now < v.earlier[0].until {
		for _, p := range v.earlier[0].Peers {
			if v.ByID[p.ID] == nil {
				removed = append(removed, p)
			}
		}
	}
	return removed
}

// AppendUsable appends the first count owners of key that are worth calling, unless dst has them.
func (l *Placement) AppendUsable(dst []*Peer, key string, count int) []*Peer {
	found := 0
	for asked := count + SpareOwners; ; asked *= 4 { // more, if all of those are gone
		owners := l.Placer.AppendOwners(make([]string, 0, asked), key, asked)
		for _, id := range owners {
			if p := l.ByID[id]; found < count && p != nil && p.Usable() {
				if found++; !slices.Contains(dst, p) {
					dst = append(dst, p)
				}
			}
		}
		if found > 0 || len(owners) < asked || asked >= len(l.ByID) {
			return dst
		}
	}
}

// Owns reports whether the member is to hold a copy of key.
func (l *Placement) Owns(id, key string, copies int) bool {
	return slices.Contains(l.Placer.AppendOwners(make([]string, 0, copies), key, copies), id)
}
