package main

import (
	"fmt"
	"slices"
	"testing"

	"github.com/coopcache/coopcache/internal/testenv"
)

func TestHealedPartitionEndsInOneArray(t *testing.T) {
	for _, cutOff := range []int{1, 2} {
		t.Run(fmt.Sprint(cutOff, " of 4"), func(t *testing.T) { partitionAndHeal(t, cutOff, false) })
	}
	t.Run("2 of 4, purging paths", func(t *testing.T) { partitionAndHeal(t, 2, true) })
}

func partitionAndHeal(t *testing.T, cutOff int, byPath bool) {
	waitsForTimers(t)
	const objects, changed = 100, 10
	origin, network := startChangingOrigin(t, objects), newRelays(t)
	if !byPath && cutOff == 2 {
		origin.site = origin.URL
	}
	a := &processArray{t: t, origin: origin.URL}
	for i, id := range []string{"a", "b", "c", "d"} {
		peer, peerRelay := network.open(i)
		gossip, gossipRelay := network.open(i)
		p := a.add(id, "-peer-listen", peer, "-advertise", peerRelay, "-gossip-listen", gossip, "-gossip-advertise", gossipRelay)
		network.pids[i].Store(int64(p.cmd.Process.Pid))
	}
	a.settle()
	origin.readAll(t, a.members...)
	a.settle()
	awaitDown := func(want int, at []*process) {
		t.Helper()
		testenv.Eventually(t, fmt.Sprint("gossip lists ", want, " members as down"), func() bool {
			return !slices.ContainsFunc(at, func(p *process) bool { return p.status().Gossip.MembersDown != int64(want) })
		})
	}
	change := func(through *process, from int) {
		t.Helper()
		for n := range changed {
			if err := origin.change(through.url("admin", ""), from+n); err != nil {
				t.Fatal(err)
			}
		}
	}

	network.boundary.Store(int64(cutOff))
	awaitDown(cutOff, a.members[cutOff:])
	origin.readAll(t, a.members...)
	change(a.members[3], 0)
	if cutOff == 1 {
		origin.readAll(t, a.members...)
	} else {
		change(a.members[0], changed) // each half carries on by itself
	}

	catchUps := func(p *process) int64 { s := p.status().Array; return s.WritesCaughtUp + s.Resets }
	apart := map[*process]int64{}
	for _, p := range a.members {
		apart[p] = catchUps(p)
	}
	network.boundary.Store(0)
	awaitDown(0, a.members)
	// A half has a quorum of its own, so it serves what the other has purged until its next round reaches that.
	testenv.Eventually(t, "the halves have met", func() bool {
		return cutOff == 1 || !slices.ContainsFunc(a.members, func(p *process) bool { return catchUps(p) == apart[p] })
	})
	a.settle()
	before := origin.requests.Load()
	origin.readAll(t, a.members...)
	loads := origin.requests.Load() - before
	t.Logf("after the healing, reading %d objects through each member took %d loads", objects, loads)
	// Halves that both add to the list of purges delete each other's, which purges everything.
	if loads > int64(cutOff*changed) && !byPath {
		t.Errorf("want at most one for each of the %d that were purged", cutOff*changed)
	}
	change(a.members[0], 0)
	before = origin.requests.Load()
	origin.readAll(t, a.members...)
	if loads := origin.requests.Load() - before; loads != changed {
		t.Errorf("%d purged objects were loaded %d times", changed, loads)
	}
}
