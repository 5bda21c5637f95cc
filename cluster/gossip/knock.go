package gossip

import (
	"encoding/binary"
	"slices"

	"github.com/hashicorp/memberlist"
	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/internal/wire"
)

const maxKnockSeeds = 64

// A knock asks whoever is at a dead member's address to join its sender, if it is that member.
type knock struct {
	tokens
	from  string   // the sender's gossip address
	id    string   // the member that it looks for
	seeds []uint64 // the hashes of its seeds' addresses
}

func (k knock) encode() []byte {
	b := wire.AppendString(wire.AppendString(k.append([]byte{formatVersion}), k.from), k.id)
	b = binary.AppendUvarint(b, uint64(len(k.seeds)))
	for _, seed := range k.seeds {
		b = binary.BigEndian.AppendUint64(b, seed)
	}
	return b
}

func decodeKnock(b []byte) (k knock, ok bool) {
	in := wire.NewReader(b)
	version := in.Byte()
	k.tokens, k.from, k.id = readTokens(&in), in.String(MaxNameSize), in.String(MaxNameSize)
	for range in.Count(maxKnockSeeds) {
		k.seeds = append(k.seeds, in.Uint64())
	}
	return k, version == formatVersion && in.Err() == nil && k.own != 0
}

// knockAt looks for a member that is down. It does not wait.
func (g *Group) knockAt(a absence, seeds []string) {
	k := knock{tokens: g.roster.kin.tokens(), from: g.addr, id: a.member.ID}
	for _, seed := range seeds[:min(len(seeds), maxKnockSeeds)] {
		k.seeds = append(k.seeds, xxh3.HashString(seed))
	}
	_ = g.list.SendToAddress(memberlist.Address{Addr: a.gossip}, k.encode()) // it is sent again and again
}

// opensTo reports whether a knock is meant for this group. It is if the two have met, as
// the sides of a partition have. A new run has met no one, so it needs the ID that is
// looked for, and something more, since IDs repeat from one array to the next.
func (g *Group) opensTo(k knock) bool {
	self := g.cfg.Self
	switch {
	case g.roster.kin.knows(k.tokens):
		return true
	case k.id != self.ID:
		return false
	case len(g.cfg.SeedAddrs) == 0: // it waits to be found. An ID that is an address comes with the address.
		return self.ID != self.Addr && g.list.NumMembers() == 1
	}
	return slices.ContainsFunc(g.watch.resolved(), func(seed string) bool {
		return seed != g.addr && slices.Contains(k.seeds, xxh3.HashString(seed))
	})
}
