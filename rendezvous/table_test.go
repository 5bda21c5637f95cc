package rendezvous

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/placetest"
)

func tableWith(opts ...Option) placetest.Builder {
	return func(members []coopcache.Member) (coopcache.Placer, error) { return New(members, opts...) }
}

func TestTable(t *testing.T) {
	placetest.Contract(t, tableWith())
	placetest.Weighted(t, tableWith(), 1.04)
}

func TestGoldenTable(t *testing.T) {
	placetest.Golden(t, tableWith(), placetest.Members(8), "7b44483f806ab87a")
	placetest.Golden(t, tableWith(), placetest.Members(40, 2000, 3000, 8000, 0.1, 1e4/3), "e2b97773a527831f")
	placetest.Golden(t, tableWith(WithSeed(7)), placetest.Members(600), "43b20176de5e17e5")
}

func TestGoldenKernelsAgree(t *testing.T) {
	t.Logf("this processor runs kernels 0 to %d", fastestKernel())
	random := rand.New(rand.NewPCG(1, 1))
	for size := 1; size <= groupSize; size++ {
		groups := make([]group, 1+size%batch)
		for i := range groups {
			for range 1 + (size-1+37*i)%groupSize {
				groups[i].add(random.Uint64())
			}
		}
		for _, key := range []uint32{0, math.MaxUint32 &^ tagMask, random.Uint32() &^ tagMask, random.Uint32() &^ tagMask} {
			var want [batch]uint32
			for i := range groups {
				want[i] = groups[i].appendLowest(nil, key, 1)[0]
			}
			for k := range fastestKernel() + 1 {
				var got [batch]uint32
				if lowest(k, key, groups, &got); got != want {
					t.Fatalf("kernel %d, size %d, key %#x: got %x; want %x", k, size, key, got, want)
				}
			}
		}
	}
}

func TestOwnerIsFirstOfOwnersAcrossGroupsAndBatches(t *testing.T) {
	for _, members := range [][]coopcache.Member{
		placetest.Members(batch * groupSize),
		placetest.Members(batch*groupSize + 1),
		placetest.Members(1000, 1, 2),
		placetest.Members(20, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11),
	} {
		p := tableWith().Must(t, members)
		for _, key := range placetest.URLs(1000) {
			if got, want := p.Owner(key), p.AppendOwners(nil, key, 2)[0]; got != want {
				t.Fatalf("%d members, %q: Owner is %s; want %s", len(members), key, got, want)
			}
		}
	}
}

func TestEqualScoresGoToTheEarlierID(t *testing.T) {
	table, err := New(placetest.Members(groupSize + 1))
	if err != nil {
		t.Fatal(err)
	}
	// The later member has the lower tag.
	first, second := &table.groups[0].rows[0], &table.groups[1].rows[0]
	first.mul[5], first.xor[5], second.mul[0], second.xor[0] = 0, 5, 0, 0
	if got, want := table.Owner("k"), table.ids[5]; got != want || table.AppendOwners(nil, "k", 2)[0] != want {
		t.Errorf("owner %s, owners %q; want %s first", got, table.AppendOwners(nil, "k", 2), want)
	}
}

func TestExponentialRisesAndFollowsTheLogarithm(t *testing.T) {
	logs := sharedLogs()
	for score := uint32(1); score < 1<<24; score += 1 << 8 {
		got := logs.exponential(score)
		if edge := logs.exponential(score - 1); got <= edge || score > 1 && edge <= logs.exponential(score-2) {
			t.Fatalf("no rise before score %d", score)
		}
		u := (float64(score) + 0.5) / (1 << 24)
		if ratio := float64(got) / (1 << 43) / -math.Log1p(-u); u < 0.99 && math.Abs(ratio-1) > 0.0005 {
			t.Fatalf("score %d is off by a factor of %v", score, ratio)
		}
	}
}

func TestLightMemberBesideAHeavyOneGetsItsShare(t *testing.T) {
	members := placetest.Members(2, 1, 100)
	placetest.Moves(t, tableWith(), members[1:], members, members[0].ID, placetest.URLs(100_000))
}
