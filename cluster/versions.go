package cluster

// A member that was killed disowns its store by a floor above every version that
// it may have stored. Its clock may have been set back since, so the floor comes
// from the witnesses: each round tells them the member's clock, and its versions
// follow that clock for at most VouchTime further.

// nextVersion stops following the clock when the node stops vouching.
func (n *Node) nextVersion() uint64 {
	lapsed := max(n.now()-n.vouchedUntil.load(), 0)
	return n.versions.Next(n.cfg.Clock.Now().Add(-lapsed))
}

// noteClock takes the clock of a round's sender. If that has a store to disown, this
// witness's versions skip all that the sender can have reached since it last told
// of them: by following a clock, or by counting on where versions are ahead of every clock.
func (n *Node) noteClock(clock uint64, disowning bool) {
	const nanosPerVersion = 100 // no node issues them faster
	if clock < maxVersion {
		n.fastest.Observe(clock)
		n.versions.Observe(clock)
	}
	if untold := uint64(n.cfg.VouchTime); disowning {
		n.versions.Observe(max(n.fastest.Next(n.cfg.Clock.Now())+untold, n.nextVersion()+untold/nanosPerVersion))
	}
}
