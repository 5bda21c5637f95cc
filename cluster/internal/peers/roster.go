package peers

import (
	"time"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/quorum"
)

// A stampedRoster spares each write the hashing of its roster.
type stampedRoster struct {
	protocol.Roster
	stamp uint64
	since time.Duration // when this node heard of it
}

// Roster returns the latest roster that this node has heard of.
func (d *Directory) Roster() protocol.Roster { return d.roster.Load().Roster }

// Stamp returns that roster's stamp.
func (d *Directory) Stamp() uint64 { return d.roster.Load().stamp }

// RosterSince returns when this node heard of that roster.
func (d *Directory) RosterSince() time.Duration { return d.roster.Load().since }

// Adopt takes r if it is later than this node's roster.
func (d *Directory) Adopt(r protocol.Roster) {
	next := &stampedRoster{r, r.Stamp(), d.run.Now()}
	for old := d.roster.Load(); old.stamp < next.stamp; old = d.roster.Load() {
		if d.roster.CompareAndSwap(old, next) {
			d.run.Serving.SetRoundFailed(false)
			if retired := d.View().Retired(r); len(retired)+len(d.View().Retired(old.Roster)) > 0 {
				d.run.Log.Info("array members that no longer count toward the quorum changed", "retired", retired)
			}
		}
	}
}

// Size returns the number of members when all were last up, or 0 if that is unknown.
func (d *Directory) Size() int { return int(d.size.Load()) }

// SetSize sets it.
func (d *Directory) SetSize(size int) { d.size.Store(int32(size)) }

// Witnesses returns the first members by rank, up or down, that are not retired and
// have not said goodbye.
func (v *View) Witnesses(roster protocol.Roster) []*Peer {
	found := make([]*Peer, 0, quorum.MaxWitnesses)
	for _, p := range v.ByRank {
		if p.Health() != Left && !roster.Has(p.ID) {
			if found = append(found, p); len(found) == quorum.MaxWitnesses {
				break
			}
		}
	}
	if len(found) == 0 && roster.Epoch > 0 { // only retired members are left, and no one to reinstate them
		return v.Witnesses(protocol.Roster{})
	}
	return found
}

// Retired returns the IDs of the listed members that are retired.
func (v *View) Retired(roster protocol.Roster) (ids []string) {
	for _, id := range roster.Retired {
		if v.ByID[id] != nil {
			ids = append(ids, id)
		}
	}
	return ids
}
