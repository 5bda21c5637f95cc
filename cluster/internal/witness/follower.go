// Package witness carries writes to every node. A [Writer] tells the nodes that it
// can reach, a [Witness] keeps each write for those that it could not, and a
// [Follower] asks the witnesses for what its node has missed. The rules that they
// go by are in package quorum.
package witness

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/journal"
	"github.com/coopcache/coopcache/cluster/internal/lease"
	"github.com/coopcache/coopcache/cluster/internal/local"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/quorum"
	"github.com/coopcache/coopcache/cluster/internal/run"
)

// Parts are the other parts of the node, as this package needs them.
type Parts struct {
	Run     *run.Run
	Rule    quorum.Rule
	Dir     *peers.Directory
	Caller  *peers.Caller
	Monitor *peers.Monitor
	Store   *local.Store
	Owner   *lease.Owner
	Holder  *lease.Holder
}

// A Follower does the rounds: it asks the witnesses for the writes since its last
// round, and if a quorum answers, lets the node vouch for VouchTime from when it asked.
type Follower struct {
	Parts
	Resets atomic.Int64

	added atomic.Int64 // what had been added to the journal when the last round began

	mu       sync.Mutex
	round    chan struct{} // closed when the round under way ends; nil if there is none
	progress quorum.Progress
	former   []*peers.Peer // the witnesses of the last good round; nil before the first

	// These belong to the round under way.
	metPeers   bool
	wasTwin    bool // since the last good round, so another may have been sent this node's writes
	hadRetired bool // in the last good round
	warned     bool // the log has been told that this node is cut off
}

// NewFollower returns a follower that has read nothing. Untidy says that the store
// may hold objects already.
func NewFollower(parts Parts, untidy bool) *Follower {
	return &Follower{Parts: parts, progress: quorum.Progress{Untidy: untidy}}
}

// A Position is what a later run needs to carry on with the rounds.
type Position struct {
	Cursors map[string]protocol.Cursor
	Former  []coopcache.Member // with an ID and an address
	Epoch   uint64
}

// Position returns where the last good round ended, if there has been one.
func (f *Follower) Position() (Position, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	at := Position{Cursors: f.progress.Cursors, Epoch: f.progress.Epoch}
	for _, p := range stillThere(f.Dir.View(), f.former) {
		at.Former = append(at.Former, coopcache.Member{ID: p.ID, Addr: p.Addr})
	}
	return at, f.former != nil
}

// Resume carries on from an earlier run, as if that had been frozen. Call it before the node runs.
func (f *Follower) Resume(at Position, killed bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.progress = quorum.Progress{Cursors: at.Cursors, GoodAt: journal.Never, EmptyAt: journal.Never, Epoch: at.Epoch, Killed: killed}
	f.former = []*peers.Peer{}
	for _, m := range at.Former {
		p := f.Dir.Self
		if m.ID != p.ID {
			p = peers.New(m.ID, m.Addr)
		}
		f.former = append(f.former, p)
	}
}

// keepUp does a round early in a burst of writes, and so slows the writers. Otherwise
// the witnesses' journals could overflow, and it would look as if writes were missed.
func (f *Follower) keepUp(ctx context.Context) {
	if _, added := f.Store.JournalBytes(); added-f.added.Load() > f.Store.MaxJournalBytes/4 && !f.Run.Serving.RoundFailed() {
		f.Round(ctx)
	}
}

// Round does one round, or waits for the one under way.
func (f *Follower) Round(ctx context.Context) {
	f.mu.Lock()
	if round := f.round; round != nil {
		f.mu.Unlock()
		_ = f.Run.Wait(ctx, round, f.Run.RoundTimeout()) // the caller looks at the standing
		return
	}
	done, progress, former := make(chan struct{}), f.progress, f.former
	f.round = done
	f.mu.Unlock()
	_, added := f.Store.JournalBytes()
	f.added.Store(added)
	stamp := f.Dir.Stamp()

	// A node with a fault only greets the witnesses, so that no write waits for it.
	reading := f.Monitor.Fault() == nil
	f.wasTwin = f.wasTwin || f.Monitor.Twin() != nil
	witnesses, round := f.ask(ctx, &progress, former, reading)
	verdict := progress.Judge(round, f.Rule, 10*f.Run.VouchTime)
	if !reading || f.Monitor.Fault() != nil {
		verdict = quorum.NotEnough
	}
	if verdict != quorum.NotEnough {
		f.accept(&progress, round, verdict, witnesses)
	}
	// A round that outlasted its timeouts was stopped midway, and shows nothing.
	// One that has brought a new roster may have asked the wrong witnesses.
	failed := verdict == quorum.NotEnough && ctx.Err() == nil && round.Ended-round.Began < f.Run.VouchTime && f.Dir.Stamp() == stamp
	f.Run.Serving.SetRoundFailed(failed)
	f.report(verdict, failed, len(witnesses))

	f.mu.Lock()
	f.round = nil
	f.mu.Unlock()
	close(done)
}

// ask pulls from the present witnesses and the former ones.
func (f *Follower) ask(ctx context.Context, progress *quorum.Progress, former []*peers.Peer, reading bool) ([]*peers.Peer, quorum.Round) {
	v, roster := f.Dir.View(), f.Dir.Roster()
	round := quorum.Round{Began: f.Run.Now(), AllWitnessed: len(former) < quorum.MaxWitnesses && !f.hadRetired}
	witnesses, former := v.Witnesses(roster), stillThere(v, former)
	asked := slices.Clone(witnesses)
	for _, p := range former {
		if !slices.Contains(asked, p) {
			asked = append(asked, p)
		}
	}
	round.Reports = make([]quorum.Report, len(asked))
	f.Caller.Each(ctx, len(asked), func(ctx context.Context, i int) {
		round.Reports[i] = f.pull(ctx, asked[i], progress, reading)
	})
	// The round is judged by the latest roster that it has heard of. A witness of that
	// who was not asked is silent.
	if latest := f.Dir.Roster(); latest.Stamp() != roster.Stamp() {
		roster, witnesses = latest, v.Witnesses(latest)
	}
	for _, p := range witnesses {
		if !slices.Contains(asked, p) {
			asked, round.Reports = append(asked, p), append(round.Reports, quorum.Report{})
		}
	}
	for i, p := range asked {
		r := &round.Reports[i]
		r.ID, r.Current, r.Former = p.ID, slices.Contains(witnesses, p), slices.Contains(former, p)
	}
	round.Ended, round.Epoch = f.Run.Now(), roster.Epoch
	return witnesses, round
}

// stillThere returns the peers, at their present addresses, that have not said goodbye.
func stillThere(v *peers.View, former []*peers.Peer) (there []*peers.Peer) {
	for _, p := range former {
		if listed := v.ByID[p.ID]; listed != nil {
			p = listed
		}
		if p.Health() != peers.Left {
			there = append(there, p)
		}
	}
	return there
}

// pull applies the writes that p has for this node.
func (f *Follower) pull(ctx context.Context, p *peers.Peer, progress *quorum.Progress, reading bool) quorum.Report {
	if p == f.Dir.Self {
		return quorum.Report{Self: true, Answered: true, Unbroken: !f.wasTwin}
	}
	known := progress.Cursors[p.ID]
	req := protocol.Sync{Greeting: f.Caller.Greeting(), After: known, Disowning: progress.Untidy || progress.Killed}
	for {
		req.Clock = uint64(max(f.Run.Clock.Now().UnixNano(), 0))
		if reading && (!f.Run.Client || f.Store.Hot.Enabled()) {
			req.Span, req.Horizon = f.Run.VouchTime, f.Run.Now()-progress.EmptyAt+f.Run.WriteWindow()
		}
		reply, err := peers.Call(ctx, f.Caller, p, req, f.Run.RoundTimeout())
		if err != nil || reply.Status == protocol.Unavailable {
			return quorum.Report{}
		}
		f.Run.Versions.Observe(reply.Version)
		for _, w := range reply.Writes {
			if f.Owner.Apply(ctx, w, false, protocol.Claim{}) != nil {
				return quorum.Report{}
			}
		}
		if reply.Continues {
			known.Journal = reply.Next.Journal
		}
		if req.After = reply.Next; reply.More {
			continue
		}
		if p.Health() != peers.Left { // the reply may be older than a goodbye
			f.Dir.MarkWell(p)
		}
		gap, sameRun := reply.Status == protocol.Gap, reply.Uptime >= f.Run.Now()-progress.GoodAt
		return quorum.Report{
			Answered: true, Next: reply.Next, Gap: gap, Warm: reply.Warm, Need: reply.Need,
			Unbroken: !gap && (reply.Next.Journal == known.Journal || sameRun),
		}
	}
}

func (f *Follower) accept(progress *quorum.Progress, round quorum.Round, verdict quorum.Verdict, witnesses []*peers.Peer) {
	// By now the versions have passed the witnesses', which have passed those of an earlier run.
	if progress.MustDrop(verdict) {
		f.Owner.DropAll(verdict == quorum.MissedWrites)
	}
	f.wasTwin, f.hadRetired = false, len(f.Dir.View().Retired(f.Dir.Roster())) > 0
	first := !f.metPeers
	for _, r := range round.Reports {
		f.metPeers = f.metPeers || r.Answered && !r.Self
		if first && r.Warm && !f.Run.Client {
			f.Dir.JoinedLate()
		}
	}
	f.mu.Lock()
	f.progress, f.former = progress.After(round, verdict), witnesses
	f.mu.Unlock()
	f.Run.Serving.Renew(round.Began)
}

func (f *Follower) report(verdict quorum.Verdict, failed bool, witnesses int) {
	if verdict == quorum.MissedWrites {
		f.Resets.Add(1)
		f.Run.Log.Warn("array node may have missed writes, and has dropped its copies")
		f.Dir.Restorer.RestoreFromAll()
		f.Store.Suspect.Store(true) // an earlier restore may have ended since the drop
	}
	// A new node gives the others time to start before it warns.
	overdue := f.Run.Now() >= max(f.Run.Serving.Until(), f.Run.VouchTime)
	switch {
	case !f.warned && failed && overdue:
		f.warned = true
		f.Run.Log.Warn("array node is cut off, and serves no copy", "witnesses", witnesses, "quorum", f.Rule.Of(witnesses))
	case f.warned && verdict != quorum.NotEnough:
		f.warned = false
		f.Run.Log.Info("array node is no longer cut off")
	}
}
