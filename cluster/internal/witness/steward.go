package witness

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/quorum"
)

// ErrMemberUp is cluster.ErrMemberUp.
var ErrMemberUp = errors.New("cluster: the member is running")

// A Steward keeps the roster. It proposes to retire a dead member once another has
// replaced it, and to reinstate one that has come back, and it votes on what others propose.
type Steward struct {
	Parts

	mu     sync.Mutex
	voter  quorum.Voter
	ballot uint64 // the highest that this node has seen

	// These belong to the step that is running.
	seen      situation
	seenSince time.Duration
}

// A situation must hold for a while before the steward acts on it.
type situation struct {
	quorum.Census
	epoch    uint64
	dead     *peers.Peer // the first that counts and is not up
	returned *peers.Peer // the first that is retired and is up
}

func (s *Steward) survey(v *peers.View, roster protocol.Roster) situation {
	now := situation{epoch: roster.Epoch}
	for _, p := range slices.Backward(v.ByRank) {
		switch up := p == s.Dir.Self || p.Usable() && p.Met(); {
		case roster.Has(p.ID):
			if up && p != s.Dir.Self {
				now.returned = p
			}
		case up:
			now.Counted, now.Up = now.Counted+1, now.Up+1
		case p.Health() != peers.Left:
			now.Counted, now.dead = now.Counted+1, p
		}
	}
	return now
}

// Step makes a proposal if one is due.
func (s *Steward) Step(ctx context.Context) {
	v, roster := s.Dir.View(), s.Dir.Roster()
	if now := s.survey(v, roster); now != s.seen {
		s.seen, s.seenSince = now, s.Run.Now()
	}
	held := s.Run.Now() - s.seenSince
	if s.Run.Client || held < s.Run.VouchTime {
		return
	}
	size := s.seen.Size(s.Dir.Size())
	s.Dir.SetSize(size)

	// The witnesses take turns, so that they seldom compete. The first release would ignore the result.
	turn := slices.Index(slices.DeleteFunc(v.Witnesses(roster), func(p *peers.Peer) bool { return !p.Usable() }), s.Dir.Self)
	if turn < 0 || held < s.Run.VouchTime*time.Duration(2+turn)/2 ||
		slices.ContainsFunc(v.Peers, func(p *peers.Peer) bool { return p.Usable() && p.Revision() < protocol.RevisionExtras }) {
		return
	}
	switch dead, returned := s.seen.dead, s.seen.returned; {
	case s.pending(roster):
		s.propose(ctx, v, roster, "", roster.Retired)
	case returned != nil:
		s.propose(ctx, v, roster, "", quorum.Reinstating(roster, returned.ID))
	case dead != nil && size > 0 && s.seen.Counted > size:
		s.propose(ctx, v, roster, dead.ID, retiring(v, roster, dead.ID))
	}
}

func retiring(v *peers.View, roster protocol.Roster, id string) []string {
	return quorum.Retiring(roster, id, func(id string) bool { return v.ByID[id] != nil })
}

// propose is one round of Paxos. What it gets chosen may be another's proposal.
func (s *Steward) propose(ctx context.Context, v *peers.View, roster protocol.Roster, dead string, retired []string) {
	if len(retired) > protocol.MaxRetired {
		return
	}
	s.mu.Lock()
	s.ballot = (s.ballot>>32+1)<<32 | s.Run.Life&(1<<32-1)
	req := protocol.Vote{Greeting: s.Caller.Greeting(), Epoch: roster.Epoch, Ballot: s.ballot, Dead: dead}
	s.mu.Unlock()
	witnesses := v.Witnesses(roster)
	carried, latest := s.poll(ctx, witnesses, req)
	if !carried {
		return
	}
	if req.Dead, req.Accept, req.Retired = "", true, retired; latest.Accepted != 0 {
		req.Retired = latest.Retired
	}
	if carried, _ = s.poll(ctx, witnesses, req); carried {
		s.Dir.Adopt(protocol.Roster{Epoch: roster.Epoch + 1, Retired: req.Retired})
	}
}

func (s *Steward) poll(ctx context.Context, witnesses []*peers.Peer, req protocol.Vote) (carried bool, latest protocol.Voted) {
	votes := make([]protocol.Voted, len(witnesses))
	s.Caller.Each(ctx, len(witnesses), func(ctx context.Context, i int) {
		if p := witnesses[i]; p.Usable() && p.Revision() >= protocol.RevisionExtras {
			votes[i], _ = peers.Call(ctx, s.Caller, p, req, s.Run.RoundTimeout()) // silence is a no
		}
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, vote := range votes {
		s.ballot = max(s.ballot, vote.Promised)
	}
	return quorum.Count(votes)
}

// Vote answers a proposer.
func (s *Steward) Vote(req protocol.Vote) protocol.Voted {
	p := s.Dir.View().ByID[req.Dead]
	objects := p != nil && p.Usable() || s.Monitor.Twin() != nil
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.voter.Vote(req, s.Dir.Roster().Epoch, objects)
}

func (s *Steward) pending(roster protocol.Roster) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.voter.Pending(roster.Epoch)
}

// Need returns how many witnesses make this node's quorum, if the roster has a say
// in that, and else 0. Whoever counts this node must then reach as many. A node that
// had heard neither of a retirement nor of the replacement would be two changes
// behind, and its quorum could miss the others'.
func (s *Steward) Need() int {
	v, roster := s.Dir.View(), s.Dir.Roster()
	if s.pending(roster) || len(v.Retired(roster)) > 0 {
		return s.Rule.Of(len(v.Witnesses(roster)))
	}
	return 0
}

// Forget retires a member on an operator's word: by agreement if a majority is there to
// give it, and otherwise without.
func (s *Steward) Forget(ctx context.Context, id string) error {
	v := s.Dir.View()
	p := v.ByID[id]
	switch {
	case p == nil:
		return fmt.Errorf("%w: no member has the ID %q", coopcache.ErrNotFound, id)
	case p == s.Dir.Self || s.Monitor.Answers(ctx, p):
		return fmt.Errorf("%w: %q answers at %s; stop it first", ErrMemberUp, id, p.Addr)
	}
	if err := s.seekAgreement(ctx, v, id); err != nil {
		return err
	}
	if err := s.Run.Serving.Check(ctx); err != nil {
		return err
	}
	if roster := s.Dir.Roster(); !roster.Has(id) {
		retired := retiring(v, roster, id)
		if len(retired) > protocol.MaxRetired {
			return fmt.Errorf("%w: %d listed members are retired already; take some out of the list", coopcache.ErrTooLarge, protocol.MaxRetired)
		}
		s.Dir.Adopt(protocol.Roster{Epoch: roster.Epoch + 1, Retired: retired})
	}
	s.Run.Serving.CatchUp(ctx) // which also tells the other witnesses
	return nil
}

// seekAgreement proposes to retire a member, until that is chosen or has failed a few times.
// It lets each roster stand for VouchTime first, since a node that finds two changes in one
// round has to drop its copies.
func (s *Steward) seekAgreement(ctx context.Context, v *peers.View, id string) error {
	const tries = 3
	for failures := 0; failures < tries; {
		roster := s.Dir.Roster()
		if roster.Has(id) {
			break
		}
		if left := s.Dir.RosterSince() + s.Run.VouchTime - s.Run.Now(); left > 0 && roster.Epoch > 0 && !s.Run.Manual {
			if err := s.Run.Wait(ctx, nil, left); err != nil {
				return err
			}
			continue
		}
		if s.propose(ctx, v, roster, "", retiring(v, roster, id)); s.Dir.Stamp() == roster.Stamp() {
			failures++
		}
	}
	return nil
}
