package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/member"
)

const (
	maxWitnesses = 7
	maxEarlier   = 3 // layouts that a miss looks back through
	spareOwners  = 2 // who stand in, beyond Copies, for owners that are sick
)

// A view is this node's idea of the array. It is immutable.
type view struct {
	listed  []coopcache.Member // as the Membership gave them
	members []coopcache.Member // by ID
	peers   []*peer            // one for each of members
	byID    map[string]*peer
	byRank  []*peer // the order in which members become witnesses
	build   PlacerFunc
	placer  coopcache.Placer
	digest  uint64 // equal in nodes that place alike

	earlier     []earlierView // newest first
	withoutSelf func() coopcache.Placer
}

type earlierView struct {
	placer coopcache.Placer
	peers  []*peer
	byID   map[string]*peer
	until  time.Duration
}

// newView builds the view that follows old. The peers that stay keep their health.
func (n *Node) newView(old *view, listed []coopcache.Member, build PlacerFunc) (*view, error) {
	members, err := member.Sorted(listed)
	if err != nil {
		return nil, err
	}
	if len(members) == 0 {
		return nil, fmt.Errorf("%w: the list of members is empty", coopcache.ErrConfig)
	}
	v := &view{listed: slices.Clone(listed), members: members, byID: make(map[string]*peer, len(members)), build: build}
	addrs := make(map[string]string, len(members))
	for _, m := range members {
		addr := cmp.Or(m.Addr, m.ID)
		if !m.Down {
			if other, taken := addrs[addr]; taken {
				return nil, fmt.Errorf("%w: members %q and %q both have the address %q", coopcache.ErrConfig, other, m.ID, addr)
			}
			addrs[addr] = m.ID
		}
		p := old.byID[m.ID]
		if m.ID == n.self.id {
			p = n.self
		} else if p == nil || p.addr != addr {
			p = newPeer(m.ID, addr)
		}
		v.peers, v.byID[m.ID] = append(v.peers, p), p
	}
	v.byRank = slices.Clone(v.peers)
	slices.SortStableFunc(v.byRank, func(a, b *peer) int { return cmp.Compare(a.rank, b.rank) })
	if v.placer, err = build(slices.Clone(members)); err != nil {
		return nil, fmt.Errorf("placing %d members: %w", len(members), err)
	}
	v.digest = digest(members, v.placer)
	v.withoutSelf = sync.OnceValue(func() coopcache.Placer {
		p, err := build(slices.DeleteFunc(slices.Clone(members), func(m coopcache.Member) bool { return m.ID == n.self.id }))
		if err != nil {
			return v.placer
		}
		return p
	})
	return v, nil
}

// digest samples the placer too, since nodes may be at different steps of a migration.
func digest(members []coopcache.Member, placer coopcache.Placer) uint64 {
	var b []byte
	for _, m := range members {
		b = strconv.AppendBool(strconv.AppendFloat(strconv.AppendQuoteToASCII(b, m.ID), m.Weight, 'x', -1, 64), m.Down)
	}
	var owners []string
	for i := range 256 {
		owners = placer.AppendOwners(owners[:0], strconv.Itoa(i), 2)
		for _, id := range owners {
			b = append(b, id...)
		}
	}
	return xxh3.Hash(b)
}

// checkListed returns an error if this node is not where it should be in v.
func (n *Node) checkListed(v *view) error {
	listed := v.byID[n.self.id] != nil
	switch {
	case n.cfg.Client && listed:
		return fmt.Errorf("%w: client %q is in the list of members; take it out, or unset Client", coopcache.ErrConfig, n.self.id)
	case !n.cfg.Client && !listed:
		var ids []string
		for _, m := range v.members[:min(len(v.members), 8)] {
			ids = append(ids, m.ID)
		}
		return fmt.Errorf("%w: %w: its ID, which by default is its transport's address, is %q, but the list of %d has %q; spell them alike, or set Client",
			coopcache.ErrConfig, ErrNotListed, n.self.id, len(v.members), ids)
	}
	return nil
}

// lists reports whether the view was built from these members, in any order.
func (v *view) lists(members []coopcache.Member) bool {
	if slices.Equal(members, v.listed) {
		return true
	}
	sorted, err := member.Sorted(members)
	return err == nil && slices.Equal(sorted, v.members)
}

// refreshView asks the Membership for the list, and logs a problem once.
func (n *Node) refreshView(ctx context.Context) {
	listed, err := n.cfg.Members.Members(ctx)
	if ctx.Err() != nil {
		return
	}
	n.viewMu.Lock()
	defer n.viewMu.Unlock()
	if v := n.view.Load(); err == nil && !v.lists(listed) {
		err = n.changeViewLocked(listed, v.build, false)
	}
	if err == nil {
		err = n.checkListed(n.view.Load())
	}
	problem := ""
	if err != nil {
		problem = err.Error()
	}
	if problem != n.viewProblem && err != nil {
		n.stats.membershipErrors.Add(1)
		n.logger.Error("array membership has a problem", "error", err)
	}
	n.viewProblem = problem
}

// SetPlacer changes how keys are divided, as a step of a migration does. The node
// restores its new share, and meanwhile asks previous owners before the origin.
func (n *Node) SetPlacer(build PlacerFunc) error {
	if build == nil {
		return fmt.Errorf("%w: the placer is nil", coopcache.ErrConfig)
	}
	n.viewMu.Lock()
	defer n.viewMu.Unlock()
	return n.changeViewLocked(n.view.Load().listed, build, true)
}

func (n *Node) changeViewLocked(listed []coopcache.Member, build PlacerFunc, moved bool) error {
	old := n.view.Load()
	v, err := n.newView(old, listed, build)
	if err == nil && n.cfg.Client {
		err = n.checkListed(v)
	}
	if err != nil {
		return errors.Join(errors.New("keeping the last list"), err)
	}
	moved = moved || !slices.EqualFunc(old.members, v.members, func(a, b coopcache.Member) bool {
		return a.ID == b.ID && a.Weight == b.Weight
	})
	now := n.now()
	if moved {
		v.earlier = []earlierView{{old.placer, old.peers, old.byID, now + n.cfg.HandoverTime}}
	}
	for _, e := range old.earlier {
		if now < e.until && len(v.earlier) < maxEarlier {
			v.earlier = append(v.earlier, e)
		}
	}
	up := 0
	for i, m := range v.members {
		p := v.peers[i]
		wasDown := p.down.Swap(m.Down)
		if before := old.byID[m.ID]; !m.Down && before != nil && (wasDown || before != p) {
			p.owed.Store(true)
			n.recovered(p)
		}
		if !m.Down {
			up++
		}
	}
	n.view.Store(v)
	if moved {
		n.restoreFromAll()
	}
	if moved || v.digest != old.digest {
		n.stats.memberChanges.Add(1)
		n.logger.Info("array members changed", "members", len(v.members), "up", up)
	}
	return nil
}

// witnesses returns the first members by rank, up or down, that have not said goodbye.
func (v *view) witnesses() []*peer {
	found := make([]*peer, 0, maxWitnesses)
	for _, p := range v.byRank {
		if !p.left.Load() {
			if found = append(found, p); len(found) == maxWitnesses {
				break
			}
		}
	}
	return found
}

// appendUsable appends the first count owners of key that are worth calling, unless dst has them.
func appendUsable(dst []*peer, placer coopcache.Placer, byID map[string]*peer, key string, count int) []*peer {
	for _, id := range placer.AppendOwners(make([]string, 0, count+spareOwners), key, count+spareOwners) {
		if p := byID[id]; count > 0 && p != nil && p.usable() {
			if count--; !slices.Contains(dst, p) {
				dst = append(dst, p)
			}
		}
	}
	return dst
}

// otherHolders returns who besides owner may have key: its other owners, and after
// a change those who stood in for them or came before them.
func (n *Node) otherHolders(key string, owner *peer) []*peer {
	const most = 4
	v, now, count := n.view.Load(), n.now(), n.cfg.Copies
	found := appendUsable([]*peer{owner}, v.placer, v.byID, key, count)
	for _, e := range v.earlier {
		if now < e.until {
			found = appendUsable(found, e.placer, e.byID, key, count)
		}
	}
	if n.latecomer.Load() && now < n.cfg.HandoverTime {
		found = appendUsable(found, v.withoutSelf(), v.byID, key, count)
	}
	if now < n.standInsUntil.load() {
		found = appendUsable(found, v.placer, v.byID, key, count+1)
	}
	return found[1:min(len(found), 1+most)]
}

// owns reports whether v gives the member a copy of key.
func (v *view) owns(id, key string, copies int) bool {
	return slices.Contains(v.placer.AppendOwners(make([]string, 0, copies), key, copies), id)
}
