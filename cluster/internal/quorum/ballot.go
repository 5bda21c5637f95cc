package quorum

import (
	"slices"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

// The roster changes by one member at a time, and each change is chosen by Paxos among
// a strict majority of the witnesses, whatever the Rule. So a quorum of one epoch shares
// a witness with a quorum of the next. And once two changes have been made, a majority of
// the epoch between has heard of the first: a node that is two epochs behind meets one
// of them in any quorum, and learns that it is.

// A Voter is one witness's part in choosing the next roster. Its zero value is ready.
type Voter struct {
	epoch    uint64
	promised uint64
	accepted uint64
	retired  []string
}

// Vote answers a proposer. The voter's node has a roster of the given epoch, and
// objects if the member that is said to be dead answers it.
func (v *Voter) Vote(req protocol.Vote, epoch uint64, objects bool) protocol.Voted {
	if v.epoch != epoch {
		*v = Voter{epoch: epoch}
	}
	granted := req.Epoch == epoch && req.Ballot >= v.promised && req.Ballot > 0 && !objects
	if granted {
		if v.promised = req.Ballot; req.Accept {
			v.accepted, v.retired = req.Ballot, req.Retired
		}
	}
	return protocol.Voted{Granted: granted, Promised: v.promised, Accepted: v.accepted, Retired: v.retired}
}

// Pending reports whether the voter has accepted a successor of the roster of this
// epoch, which may have been chosen without its knowing.
func (v *Voter) Pending(epoch uint64) bool { return v.epoch == epoch && v.accepted != 0 }

// Count reports whether a majority of the votes, one for each witness, are granted.
// It also returns the granted vote that has accepted the latest proposal, if any has:
// a proposer must carry that on in place of its own.
func Count(votes []protocol.Voted) (carried bool, latest protocol.Voted) {
	granted := 0
	for _, v := range votes {
		if granted += count(v.Granted); v.Granted && v.Accepted > latest.Accepted {
			latest = v
		}
	}
	return granted >= Majority.Of(len(votes)), latest
}

// Retiring returns the retired members of r and one more. Of those that are no longer
// listed it keeps only the latest, whom a slower node may still list.
func Retiring(r protocol.Roster, id string, listed func(id string) bool) []string {
	const kept = 16
	old := len(r.Retired) - kept
	retired := slices.DeleteFunc(slices.Clone(r.Retired), func(id string) bool { old--; return old >= 0 && !listed(id) })
	return append(retired, id)
}

// Reinstating returns the retired members of r but one.
func Reinstating(r protocol.Roster, id string) []string {
	return slices.DeleteFunc(slices.Clone(r.Retired), func(retired string) bool { return retired == id })
}

// A Census counts the members that are neither retired nor have said goodbye.
type Census struct{ Counted, Up int }

// Size returns the size of the array after a census that has held for a while: its
// members when all were last up, or more if more have been up since. 0 is unknown.
//
// A dead member is retired only while more than Size are counted, and so only once
// another has come in its place. To retire it sooner would leave two witnesses of
// three, each of which could carry on alone under the rule Half.
func (c Census) Size(before int) int {
	if c.Up == c.Counted {
		return c.Up
	}
	if before == 0 {
		return 0
	}
	return max(before, c.Up)
}
