package hashring

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/placetest"
	"github.com/coopcache/coopcache/internal/placing"
	"pgregory.net/rapid"
)

func ringWith(opts ...Option) placetest.Builder {
	return func(members []coopcache.Member) (coopcache.Placer, error) { return New(members, opts...) }
}

func TestRing(t *testing.T) {
	placetest.Contract(t, ringWith())
	placetest.Weighted(t, ringWith(), 1.15)
}

func TestGoldenRing(t *testing.T) {
	placetest.Golden(t, ringWith(), placetest.Members(8), "d5821ebf21658820")
	placetest.Golden(t, ringWith(), placetest.Members(40, 2000, 3000, 8000, 0.1, 1e4/3), "1c324f959a652d0e")
	placetest.Golden(t, ringWith(WithPoints(3), WithSeed(7)), placetest.Members(1500, 1, 1.1), "a81391cf334d897b")
}

func TestCapacitiesTakeNoMoreRoomThanSmallWeights(t *testing.T) {
	r, err := New(placetest.Members(3, 2000, 3000, 8000))
	if err != nil {
		t.Fatal(err)
	}
	if size := 8*len(r.points) + 4*len(r.arcs.cells); size > 40<<10 {
		t.Errorf("the ring takes %d bytes", size)
	}
}

func TestLimitsAreRefused(t *testing.T) {
	for want, build := range map[string]func() (*Ring, error){
		"0 points":      func() (*Ring, error) { return New(nil, WithPoints(0)) },
		"1 to 4194304":  func() (*Ring, error) { return New(placetest.Members(2), WithPoints(math.MaxInt)) },
		"weight 1e+300": func() (*Ring, error) { return New(placetest.Members(2, 1, 1e300)) },
		"65537 members": func() (*Ring, error) { return New(make([]coopcache.Member, 65537)) },
	} {
		if _, err := build(); !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v; want an error with %q", err, want)
		}
	}
}

// positions favours collisions, neighbours and the ends of the ring.
var positions = rapid.OneOf(rapid.Uint32(), rapid.Uint32Range(0, 40), rapid.Uint32Range(math.MaxUint32-40, math.MaxUint32),
	rapid.Map(rapid.Uint32(), func(n uint32) uint32 { return n * 0x9e3779b1 }))

// byDefinition ranks the members for pos by looking at every point.
func byDefinition(r *Ring, pos uint32) (ids []string) {
	var claims []claim
	for _, p := range r.points {
		c := claim{float64(min(p.pos()-pos, pos-p.pos())), r.weights[p.member()], p.member()}
		claims = placing.KeepBest(claims, len(r.points), c, claim.beats)
	}
	for _, c := range claims {
		if id := r.ids[c.member]; !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	return ids
}

func TestArcsMatchTheDefinitionEvenWhenPointsCollide(t *testing.T) {
	weights := rapid.SampledFrom([]float64{1, 1, 2, 3, 1 + 1.0/(1<<20), 0.001, 8000, 1e-100, 1e100})
	rapid.Check(t, func(t *rapid.T) {
		ws := rapid.SliceOfN(weights, 1, 6).Draw(t, "weights")
		up, err := placing.Ranked(placetest.Members(len(ws), ws...))
		if err != nil {
			t.Fatal(err)
		}
		var points []point
		probes := rapid.SliceOfN(positions, 20, 20).Draw(t, "probes")
		for i := range up {
			for _, pos := range rapid.SliceOfN(positions, 1, 4).Draw(t, "points") {
				points, probes = append(points, makePoint(pos, i)), append(probes, pos)
			}
		}
		r := newRing(up, points)
		for _, arc := range divide(r.points, r.weights) {
			probes = append(probes, arc.pos(), arc.pos()+1)
		}
		for _, pos := range probes {
			want := byDefinition(r, pos)
			if got := r.ids[r.arcs.owner(pos)]; got != want[0] {
				t.Fatalf("position %d belongs to %s; want %s", pos, got, want[0])
			}
			for n := 1; n <= len(want); n++ {
				if got := r.appendNearest(nil, pos, n); !slices.Equal(got, want[:n]) {
					t.Fatalf("position %d has owners %q; want %q", pos, got, want[:n])
				}
			}
		}
	})
}

func TestArcTableMatchesBinarySearch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		members := rapid.SampledFrom([]int{1, 2, 3, 500, 4097}).Draw(t, "members")
		ends := rapid.SliceOfNDistinct(positions, 1, 100, rapid.ID).Draw(t, "ends")
		slices.Sort(ends)
		var arcs []point
		for i, end := range ends {
			arcs = append(arcs, makePoint(end, (members-1+i)%members))
		}
		table := newArcTable(arcs, members)
		for _, near := range append(rapid.SliceOfN(positions, 50, 50).Draw(t, "probes"), ends...) {
			for _, pos := range []uint32{near - 1, near, near + 1} {
				i, _ := slices.BinarySearch(ends, pos)
				if got, want := table.owner(pos), arcs[i%len(arcs)].member(); got != uint32(want) {
					t.Fatalf("position %d belongs to %d; want %d", pos, got, want)
				}
			}
		}
	})
}
