package cluster

import (
	"context"
	"fmt"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/run"
)

// Members returns the list, sorted by ID. A member that this node finds sick, or
// that has said goodbye, is shown as down.
func (n *Node) Members() []coopcache.Member {
	v := n.dir.View()
	members := slices.Clone(v.Members)
	for i, p := range v.Peers {
		members[i].Addr, members[i].Down = p.Addr, !p.Usable()
	}
	return members
}

// Outdated returns the IDs of the members that may run the first release of this
// library, for a feature that needs more of all of them. That includes a member that
// no running node has heard from. It makes no call, and is empty within about a
// second of the last upgrade.
func (n *Node) Outdated() []string { return n.dir.Outdated(protocol.RevisionExtras) }

// Placer returns the placer of the present list.
func (n *Node) Placer() coopcache.Placer { return n.dir.View().Placer }

// SetPlacer changes how keys are divided, as a step of a migration does. The node
// restores its new share, and meanwhile asks previous owners before the origin.
func (n *Node) SetPlacer(build PlacerFunc) error {
	if build == nil {
		return fmt.Errorf("%w: the placer is nil", coopcache.ErrConfig)
	}
	return n.dir.SetPlacer(peers.Build(build))
}

// Restoring reports whether this node still has copies to fetch from its peers.
func (n *Node) Restoring() bool { return n.restorer.Pending() > 0 }

// Ready returns nil once the node has restored its share from the members that it
// can reach, and they all know that it is up. A member that has kept its disk needs only
// what was filled while it was away. Ready is meant for a health check: wait for it
// before restarting the next member. Later changes of members do not undo it.
// The errors are [ErrRestoring], [ErrNotListed], [ErrDuplicateID], [ErrUnreachable] and [coopcache.ErrClosed].
//
// A node that is alone or cut off is ready, since it answers from the origin, and the
// first member to start could otherwise never be. Watch Stats.CutOff for that. If it
// finds the others within ten times VouchTime, it is not ready until it has its share.
func (n *Node) Ready() error {
	switch fault := n.monitor.Fault(); {
	case n.run.Serving.Phase() != run.Running:
		return coopcache.ErrClosed
	case fault != nil:
		return fault
	case !n.restorer.Ready():
		return fmt.Errorf("%w from %d members", ErrRestoring, max(n.restorer.Pending(), 1))
	}
	return n.dir.CheckListed()
}

// Retired returns the IDs of the listed members that own no keys and no longer count toward the quorum.
// The witnesses retire a dead member by a majority's vote, a few seconds after another
// has joined in its place. They reinstate it if it comes back.
func (n *Node) Retired() []string { return n.dir.View().Retired(n.dir.Roster()) }

// Forget retires a dead member now, in the whole array. If the Membership has a method
// Forget(id string), as a gossip.Group does, it also takes the member out of the list.
// After another member has been retired, it first waits for up to Config.VouchTime.
//
// Without a majority to agree, Forget overrules the quorum, which is the way back after
// most members are lost for good. Then be sure that the member is dead: if it is only
// out of reach, each side may serve what the other has deleted.
//
// The errors include [ErrMemberUp], and [coopcache.ErrNotFound] for an ID that is not listed.
func (n *Node) Forget(ctx context.Context, id string) error {
	if err := n.run.Serving.Check(ctx); err != nil {
		return err
	}
	if err := n.steward.Forget(ctx, id); err != nil {
		return err
	}
	if list, ok := n.cfg.Members.(interface{ Forget(id string) }); ok {
		list.Forget(id)
	}
	return nil
}

// A Conflict is a setting in which a member differs from this node, though all must share it.
type Conflict struct {
	Member string `json:"member"`

	// Setting is "copies", "placer", "hashing", "quorum", "timeout" or "vouch time".
	Setting string `json:"setting"`

	// Ours and Theirs are empty for the placer and the hashing, which are known
	// only by the owners that they give.
	Ours   string `json:"ours,omitempty"`
	Theirs string `json:"theirs,omitempty"`
}

// Conflicts returns the conflicts that have lasted for Config.VouchTime, by member.
// Each is also logged once.
func (n *Node) Conflicts() (conflicts []Conflict) {
	for _, c := range n.monitor.Conflicts() {
		conflicts = append(conflicts, Conflict(c))
	}
	return conflicts
}
