package run

import (
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/internal/version"
)

// Versions issues the versions of a node's objects and writes.
//
// A member that cannot trust its store ignores it up to a floor, which must be above
// every version that it may have stored. Its clock may have been set back since, so
// the floor comes from the witnesses: each round tells them the member's clock, and
// its versions follow that clock for at most VouchTime further.
type Versions struct {
	run     *Run
	own     version.Source
	fastest version.Source // follows the fastest clock that a round has told this witness of
}

// Next returns a version above all that were issued or observed. It stops following
// the clock when the node stops vouching.
func (v *Versions) Next() uint64 {
	lapsed := max(v.run.Now()-v.run.Serving.Until(), 0)
	return v.own.Next(v.run.Clock.Now().Add(-lapsed))
}

// Observe makes every later version higher than the given one.
func (v *Versions) Observe(version uint64) { v.own.Observe(version) }

// NoteClock takes the clock of a round's sender. If that has a store to disown, this
// witness's versions skip all that the sender can have reached since it last told
// of them: by following a clock, or by counting on where versions are ahead of every clock.
func (v *Versions) NoteClock(clock uint64, disowning bool) {
	const nanosPerVersion = 100 // no node issues them faster
	if clock < protocol.MaxVersion {
		v.fastest.Observe(clock)
		v.own.Observe(clock)
	}
	if untold := uint64(v.run.VouchTime); disowning {
		v.own.Observe(max(v.fastest.Next(v.run.Clock.Now())+untold, v.Next()+untold/nanosPerVersion))
	}
}
