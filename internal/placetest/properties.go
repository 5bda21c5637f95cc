package placetest

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/coopcache/coopcache"
)

// Contract checks what every placer promises.
func Contract(t *testing.T, build Builder) {
	t.Run("NoMemberUpOwnsNothing", func(t *testing.T) {
		for _, members := range [][]coopcache.Member{nil, {{ID: "a", Down: true}, {ID: "b", Down: true}}} {
			p := build.Must(t, members)
			if id, ids := p.Owner("k"), p.AppendOwners(nil, "k", 3); id != "" || len(ids) != 0 {
				t.Errorf("%v: got %q and %q", members, id, ids)
			}
		}
	})
	t.Run("BadMemberIsNamed", func(t *testing.T) {
		for _, bad := range []coopcache.Member{
			{Addr: "culprit"}, {ID: "culprit1"},
			{ID: "culprit", Weight: -1}, {ID: "culprit", Weight: math.NaN()}, {ID: "culprit", Weight: math.Inf(1)},
		} {
			_, err := build([]coopcache.Member{{ID: "culprit1"}, bad})
			if !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), "culprit") {
				t.Errorf("%+v: got %v", bad, err)
			}
		}
	})
	t.Run("OwnersAreDistinctAtEveryCount", func(t *testing.T) {
		counts := []int{63, 64, 65, 255, 256, 257}
		if testing.Short() {
			counts = nil
		}
		for n := range 18 {
			counts = append(counts, n+1)
		}
		for _, n := range counts {
			checkOwners(t, build.Must(t, Members(n)), n)
		}
	})
	t.Run("NextOwnerTakesOverFromDownMembers", func(t *testing.T) { Failover(t, build, Members(9)) })
	t.Run("LookupsDoNotAllocate", func(t *testing.T) {
		p, key, buf := build.Must(t, Members(20)), URLs(1)[0], make([]string, 0, 3)
		if n := testing.AllocsPerRun(100, func() { p.Owner(key); p.AppendOwners(buf, key, 3) }); n != 0 {
			t.Errorf("%v allocations", n)
		}
	})
	t.Run("LookupsDoNotRaceWithTheCallersList", func(t *testing.T) {
		members := Members(5)
		p := build.Must(t, members)
		var wg sync.WaitGroup
		wg.Go(func() { clear(members) })
		wg.Go(func() { checkOwners(t, p, 5) })
		checkOwners(t, p, 5)
		wg.Wait()
	})
}

func checkOwners(t *testing.T, p coopcache.Placer, up int) {
	for _, key := range append(URLs(20), "") {
		all := p.AppendOwners(nil, key, math.MaxInt)
		if distinct := slices.Compact(slices.Sorted(slices.Values(all))); len(all) != up || len(distinct) != up || all[0] != p.Owner(key) {
			t.Errorf("%d members, key %q: owner %q, owners %q", up, key, p.Owner(key), all)
			return
		}
		for n := -1; n <= min(up, 4); n++ {
			if got := p.AppendOwners([]string{"kept"}, key, n); got[0] != "kept" || !slices.Equal(got[1:], all[:max(n, 0)]) {
				t.Errorf("%d members, key %q: first %d owners are %q of %q", up, key, n, got, all)
				return
			}
		}
	}
}

// Failover marks the members down one by one, and checks that each key's owners
// are always those that it had at first, less the ones that are down.
func Failover(t *testing.T, build Builder, members []coopcache.Member) {
	members = slices.Clone(members)
	whole, down, keys := build.Must(t, members), map[string]bool{}, URLs(300)
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(len(members))[1:] {
		members[i].Down, down[members[i].ID] = true, true
		p := build.Must(t, members)
		for _, key := range keys {
			want := slices.DeleteFunc(whole.AppendOwners(nil, key, len(members)), func(id string) bool { return down[id] })
			if got := p.AppendOwners(nil, key, len(members)); !slices.Equal(got, want) || p.Owner(key) != want[0] {
				t.Fatalf("%q with %v down: owner %s and owners %q; want %q", key, down, p.Owner(key), got, want)
			}
		}
	}
}

// IgnoresOrder checks that shuffling the list changes nothing.
func IgnoresOrder(t *testing.T, build Builder) {
	members := Members(12, 1, 2, 2, 7.5)
	want := Digest(build.Must(t, members))
	rand.New(rand.NewPCG(2, 2)).Shuffle(len(members), func(i, j int) { members[i], members[j] = members[j], members[i] })
	if got := Digest(build.Must(t, members)); got != want {
		t.Errorf("digest %s became %s", want, got)
	}
}

// Moves checks that between two lists, which differ in the member id alone, keys
// move only to or from it, and that their number is within 20% of the ideal.
func Moves(t *testing.T, build Builder, before, after []coopcache.Member, id string, keys []string) {
	t.Helper()
	p, q := build.Must(t, before), build.Must(t, after)
	ideal, moved := share(after, id)-share(before, id), 0.0
	for _, key := range keys {
		if from, to := p.Owner(key), q.Owner(key); from != to {
			if ideal > 0 && to != id || ideal < 0 && from != id {
				t.Fatalf("a change to %s moved %q from %s to %s", id, key, from, to)
			}
			moved++
		}
	}
	ratio := moved / float64(len(keys)) / math.Abs(ideal)
	t.Logf("%d to %d members, share %+.4f: moved %.3f of the ideal", len(before), len(after), ideal, ratio)
	if math.Abs(ratio-1) > 0.2 {
		t.Errorf("a change to %s moved %.2f times the ideal share", id, ratio)
	}
}

// Spreads checks that the keys of a dead member reach each of the others in
// proportion to its weight, within tolerance.
func Spreads(t *testing.T, build Builder, members []coopcache.Member, dead int, tolerance float64) {
	t.Helper()
	after := slices.Clone(members)
	after[dead].Down = true
	p, q := build.Must(t, members), build.Must(t, after)
	orphans := slices.DeleteFunc(URLs(100_000), func(key string) bool { return p.Owner(key) != members[dead].ID })
	counts, worst := map[string]float64{}, 0.0
	for _, key := range orphans {
		counts[q.Owner(key)]++
	}
	for _, m := range slices.Delete(slices.Clone(after), dead, dead+1) {
		worst = max(worst, math.Abs(counts[m.ID]/float64(len(orphans))/share(after, m.ID)-1))
	}
	t.Logf("%d members: the heirs are within %.1f%% of their shares", len(members), 100*worst)
	if worst > tolerance {
		t.Errorf("an heir is %.0f%% from its share: %v", 100*worst, counts)
	}
}

// Weighted checks what the ring and the table promise beyond the contract.
// With 64 members and a million keys, peak over mean must be at most peak.
func Weighted(t *testing.T, build Builder, peak float64) {
	t.Run("ListOrderDoesNotMatter", func(t *testing.T) { IgnoresOrder(t, build) })
	t.Run("NextOwnerTakesOverAcrossWeights", func(t *testing.T) { Failover(t, build, Members(12, 1, 2, 3, 0.001, 1e6, 2.5, 4, 5, 6, 7)) })
	t.Run("OnlyRatiosMatter", func(t *testing.T) {
		if Digest(build.Must(t, Members(3, 2, 3, 8))) != Digest(build.Must(t, Members(3, 2000, 3000, 8000))) {
			t.Error("2, 3, 8 and 2000, 3000, 8000 place differently")
		}
	})
	t.Run("ChangeMovesOnlyThatMembersKeys", func(t *testing.T) { checkChanges(t, build) })
	t.Run("DeadMembersKeysSpreadInProportion", func(t *testing.T) {
		Spreads(t, build, Members(8), 3, 0.25)
		Spreads(t, build, Members(6, 2000, 3000, 8000), 1, 0.25)
	})
	t.Run("PeakOverMean", func(t *testing.T) {
		if testing.Short() {
			t.Skip("places a million keys")
		}
		keys := URLs(1_000_000)
		for _, weights := range [][]float64{{1}, {1, 2, 3, 4}, {2000, 3000, 8000}} {
			members := Members(64, weights...)
			got := PeakOverMean(build.Must(t, members), members, keys)
			t.Logf("weights %v: %.3f", weights, got)
			if got > peak {
				t.Errorf("weights %v: peak over mean is %.3f; want at most %v", weights, got, peak)
			}
		}
	})
}

func checkChanges(t *testing.T, build Builder) {
	lists, keys := [][]coopcache.Member{Members(3, 2000, 3000, 8000), Members(8)}, URLs(20_000)
	if !testing.Short() {
		lists, keys = append(lists, Members(64), Members(64, 1, 2, 3, 4)), URLs(200_000)
	}
	for _, members := range lists {
		id, without := members[1].ID, slices.Delete(slices.Clone(members), 1, 2)
		Moves(t, build, without, members, id, keys)
		Moves(t, build, members, without, id, keys)
		for _, factor := range []float64{0.5, 1.5, 10} {
			reweighted := slices.Clone(members)
			reweighted[1].Weight *= factor
			Moves(t, build, members, reweighted, id, keys)
		}
	}
}

// Golden checks digests that must never change, on any architecture.
func Golden(t *testing.T, build Builder, members []coopcache.Member, want string) {
	t.Helper()
	members[2].Down = true
	if got := Digest(build.Must(t, members)); got != want {
		t.Errorf("%d members: the placement's digest is %s; want %s", len(members), got, want)
	}
}
