package run

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
)

// A Phase is a stage of a node's life.
type Phase int32

// The phases, in their order.
const (
	Running  Phase = iota
	Draining       // it grants no lease, and sends its copies away
	Leaving        // it serves no copy, and says goodbye
	Closed
)

// A Standing says whether a node can stand by its copies.
type Standing int

// A good round with the witnesses leads to Vouching, and time leads out of it.
const (
	Vouching Standing = iota // a quorum told it of every write, within the last VouchTime
	Lapsed                   // that time is up, and a round may mend it
	CutOff                   // the last round failed too, so no request should wait for another
)

// Serving is a node's phase and standing.
type Serving struct {
	// CatchUp does a round with the witnesses. It is set once, before the node runs.
	CatchUp func(context.Context)

	run         *Run
	phase       atomic.Int32
	until       Moment
	roundFailed atomic.Bool
	done        chan struct{}
}

// Phase returns the present phase.
func (s *Serving) Phase() Phase { return Phase(s.phase.Load()) }

// Enter begins a phase.
func (s *Serving) Enter(p Phase) { s.phase.Store(int32(p)) }

// End fails every [Run.Wait], now and later. Call it once.
func (s *Serving) End() { close(s.done) }

// Check returns why a request should go no further.
func (s *Serving) Check(ctx context.Context) error {
	if s.Phase() == Closed {
		return coopcache.ErrClosed
	}
	return ctx.Err()
}

// Standing returns the present standing.
func (s *Serving) Standing() Standing {
	switch {
	case s.run.Now() < s.until.Load():
		return Vouching
	case s.roundFailed.Load():
		return CutOff
	}
	return Lapsed
}

// Vouches reports whether the node may serve its copies at now without another round.
func (s *Serving) Vouches(now time.Duration) bool { return now < s.until.Load() && s.Phase() < Leaving }

// Until returns when the node stops vouching, unless a round comes first.
func (s *Serving) Until() time.Duration { return s.until.Load() }

// Renew takes a good round that began at the given time.
func (s *Serving) Renew(began time.Duration) { s.until.Store(began + s.run.VouchTime) }

// Revoke ends the vouching now.
func (s *Serving) Revoke() {
	s.roundFailed.Store(true)
	s.until.Store(min(s.until.Load(), s.run.Now()))
}

// SetRoundFailed notes how a round has ended. News of a member may clear it, since
// the next round could then do better.
func (s *Serving) SetRoundFailed(failed bool) { s.roundFailed.Store(failed) }

// RoundFailed reports whether another round now would be likely to fail.
func (s *Serving) RoundFailed() bool { return s.roundFailed.Load() }

// Vouch reports whether this node may serve its copies. If its time has run out
// unnoticed, as in a process that was stopped, it first catches up.
func (s *Serving) Vouch(ctx context.Context) bool {
	if s.Vouches(s.run.NowAtMost()) {
		return true
	}
	for try := 0; s.Phase() < Leaving; try++ {
		standing := s.Standing()
		if standing != Lapsed || try == 2 || ctx.Err() != nil {
			return standing == Vouching
		}
		s.CatchUp(ctx)
	}
	return false
}

// VouchSince is Vouch, but for a round that began no earlier than t.
func (s *Serving) VouchSince(ctx context.Context, t time.Duration) bool {
	since := func() bool { return s.until.Load() >= t+s.run.VouchTime }
	if !since() {
		s.CatchUp(ctx)
	}
	return since() && s.Vouch(ctx)
}
