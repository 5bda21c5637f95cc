package peers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/run"
)

const maxEarlier = 3 // placements that a miss looks back through

// ErrNotListed is cluster.ErrNotListed.
var ErrNotListed = errors.New("cluster: this node is missing from its own list of members")

// A Restorer is told when other members may hold copies that this node should have.
type Restorer interface {
	RestoreFromAll()
	RestoreFrom(*Peer)
	Recovered(*Peer) // it answers again
}

// A Directory follows the list of members.
type Directory struct {
	Self     *Peer
	Restorer Restorer // set once, before the node runs
	Counts   struct{ Changes, Errors atomic.Int64 }

	run  *run.Run
	list func(context.Context) ([]coopcache.Member, error)
	view atomic.Pointer[View]

	roster    atomic.Pointer[stampedRoster]
	size      atomic.Int32
	strangers strangers

	latecomer     atomic.Bool // the array held objects before this node started
	standInsUntil run.Moment

	mu      sync.Mutex // orders changes of view
	problem string     // the last that was logged
}

// NewDirectory reads the list for the first time.
func NewDirectory(ctx context.Context, r *run.Run, list func(context.Context) ([]coopcache.Member, error), build Build) (*Directory, error) {
	d := &Directory{Self: New(r.ID, r.Addr), run: r, list: list}
	d.Self.revision.Store(uint64(protocol.ThisRevision))
	d.roster.Store(new(stampedRoster))
	d.strangers.byAddr = map[string]*Peer{}
	listed, err := list(ctx)
	if err != nil {
		return nil, fmt.Errorf("cluster: listing the members: %w", err)
	}
	v, err := nextView(new(View), d.Self, listed, d.Roster(), build)
	if err != nil {
		return nil, err
	}
	for i, p := range v.Peers {
		p.down.Store(v.Members[i].Down)
	}
	d.view.Store(v)
	return d, d.CheckListed()
}

// View returns the present view.
func (d *Directory) View() *View { return d.view.Load() }

// At returns a peer for an address that came in a message.
func (d *Directory) At(addr string) *Peer {
	if addr == d.Self.Addr {
		return d.Self
	}
	return cmp.Or(d.stranger(addr, false), &Peer{Addr: addr})
}

// Outdated returns the members that are not known to speak a revision, but for dead ones that are retired.
func (d *Directory) Outdated(revision protocol.Revision) (ids []string) {
	for _, p := range d.View().Peers {
		if p.Revision() < revision && (p.Usable() || !d.Roster().Has(p.ID)) {
			ids = append(ids, p.ID)
		}
	}
	return ids
}

// CheckListed returns an error if this node is not where it should be in the list.
func (d *Directory) CheckListed() error { return d.checkListed(d.View()) }

func (d *Directory) checkListed(v *View) error {
	listed := v.ByID[d.Self.ID] != nil
	switch {
	case d.run.Client && listed:
		return fmt.Errorf("%w: client %q is in the list of members; take it out, or unset Client", coopcache.ErrConfig, d.Self.ID)
	case !d.run.Client && !listed:
		var ids []string
		for _, m := range v.Members[:min(len(v.Members), 8)] {
			ids = append(ids, m.ID)
		}
		return fmt.Errorf("%w: %w: its ID, which by default is its transport's address, is %q, but the list of %d has %q; spell them alike, or set Client",
			coopcache.ErrConfig, ErrNotListed, d.Self.ID, len(v.Members), ids)
	}
	return nil
}

// Refresh asks for the list, and logs a problem once.
func (d *Directory) Refresh(ctx context.Context) {
	listed, err := d.list(ctx)
	if ctx.Err() != nil {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if v := d.View(); err == nil && (!v.lists(listed) || v.stamp != d.Stamp()) {
		err = d.change(listed, v.build, false)
	}
	if err == nil {
		err = d.CheckListed()
	}
	problem := ""
	if err != nil {
		problem = err.Error()
	}
	if problem != d.problem && err != nil {
		d.Counts.Errors.Add(1)
		d.run.Log.Error("array membership has a problem", "error", err)
	}
	d.problem = problem
}

// SetPlacer changes how keys are divided.
func (d *Directory) SetPlacer(build Build) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.change(d.View().listed, build, true)
}

// change runs under d.mu.
func (d *Directory) change(listed []coopcache.Member, build Build, moved bool) error {
	old := d.View()
	v, err := nextView(old, d.Self, listed, d.Roster(), build)
	if err == nil && d.run.Client {
		err = d.checkListed(v)
	}
	if err != nil {
		return errors.Join(errors.New("keeping the last list"), err)
	}
	moved = moved || !slices.EqualFunc(old.placed, v.placed, func(a, b coopcache.Member) bool {
		return a.ID == b.ID && a.Weight == b.Weight
	})
	now := d.run.Now()
	if moved {
		v.earlier = []earlierPlacement{{old.Placement, now + d.run.HandoverTime}}
	}
	for _, e := range old.earlier {
		if now < e.until && len(v.earlier) < maxEarlier {
			v.earlier = append(v.earlier, e)
		}
	}
	up := 0
	for i, m := range v.Members {
		p := v.Peers[i]
		wasDown := p.down.Swap(m.Down)
		if before := old.ByID[m.ID]; !m.Down && before != nil && (wasDown || before != p) {
			p.Owe()
			d.recovered(p)
		}
		if !m.Down {
			up++
		}
	}
	d.view.Store(v)
	if moved {
		d.Restorer.RestoreFromAll()
	}
	if moved || v.Digest != old.Digest {
		d.Counts.Changes.Add(1)
		d.run.Log.Info("array members changed", "members", len(v.Members), "up", up)
	}
	return nil
}

// MarkWell notes that p has answered a probe or a round.
func (d *Directory) MarkWell(p *Peer) {
	if p.becomeWell() {
		d.run.Log.Info("array member is answering", "member", p.ID)
		d.recovered(p)
	}
}

// recovered notes that others have stood in for p.
func (d *Directory) recovered(p *Peer) {
	d.standInsUntil.Store(d.run.Now() + d.run.HandoverTime)
	d.Restorer.Recovered(p)
}

// JoinedLate notes that the array held objects before this node started.
func (d *Directory) JoinedLate() { d.latecomer.Store(true) }

// Latecomer reports whether it did.
func (d *Directory) Latecomer() bool { return d.latecomer.Load() }

// OtherHolders returns who besides owner may have key: its other owners, and after
// a change those who stood in for them or came before them.
func (d *Directory) OtherHolders(key string, owner *Peer) []*Peer {
	const most = 4
	v, now, count := d.View(), d.run.Now(), d.run.Copies
	found := v.AppendUsable([]*Peer{owner}, key, count)
	for _, e := range v.earlier {
		if now < e.until {
			found = e.AppendUsable(found, key, count)
		}
	}
	if d.latecomer.Load() && now < d.run.HandoverTime {
		before := Placement{Placer: v.withoutSelf(), ByID: v.ByID}
		found = before.AppendUsable(found, key, count)
	}
	if now < d.standInsUntil.Load() {
		found = v.AppendUsable(found, key, count+1)
	}
	return found[1:min(len(found), 1+most)]
}
