package hashring

import (
	"errors"
	"math"
	"sync"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/placetest"
	"pgregory.net/rapid"
)

func newBounded(t *testing.T, p coopcache.Placer, members []coopcache.Member, bound float64) *Bounded {
	t.Helper()
	b, err := NewBounded(p, members, bound)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// oneOwner is a placer that offers no second choice.
type oneOwner struct{ coopcache.Placer }

func (p oneOwner) AppendOwners(dst []string, key string, n int) []string {
	return p.Placer.AppendOwners(dst, key, min(n, 1))
}

func TestBoundHoldsOverAnyPlacer(t *testing.T) {
	members := placetest.Members(6, 1, 2, 5)
	weights := map[string]float64{}
	for _, m := range members {
		weights[m.ID] = m.Weight
	}
	ring := ringWith().Must(t, members)
	for _, p := range []coopcache.Placer{ring, buildNginx.Must(t, members), oneOwner{ring}} {
		rapid.Check(t, func(rt *rapid.T) {
			bound := rapid.SampledFrom([]float64{1, 1.25, 2}).Draw(rt, "bound")
			b := newBounded(t, p, members, bound)
			var held []string
			for _, key := range rapid.SliceOfN(rapid.SampledFrom([]string{"hot", "hot", "hot", "a", "b", "release"}), 50, 100).Draw(rt, "keys") {
				if key == "release" && len(held) > 0 {
					b.Release(held[0])
					held = held[1:]
					continue
				}
				id := b.Acquire(key)
				held = append(held, id)
				if most := math.Ceil(bound * float64(len(held)) * weights[id] / 16); float64(b.Load(id)) > most {
					rt.Fatalf("%s has %d of %d; want at most %v", id, b.Load(id), len(held), most)
				}
			}
		})
	}
}

func TestIdleBoundedFollowsItsPlacer(t *testing.T) {
	members := placetest.Members(8)
	p := ringWith().Must(t, members)
	b := newBounded(t, p, members, 0)
	for _, key := range placetest.URLs(100) {
		id := b.Acquire(key)
		if id != p.Owner(key) {
			t.Fatalf("%q went to %s; want %s", key, id, p.Owner(key))
		}
		b.Release(id)
		b.Release(id)
	}
}

func TestSnapshotNamesTheNextAcquisition(t *testing.T) {
	members := placetest.Members(8)
	b := newBounded(t, ringWith().Must(t, members), members, 0)
	for range 100 {
		s := b.Snapshot()
		if got := b.Acquire("hot"); got != s.Owner("hot") {
			t.Fatalf("acquired %s; the snapshot says %s", got, s.Owner("hot"))
		}
		if all := s.AppendOwners(nil, "hot", 100); len(all) != 8 || all[0] != s.Owner("hot") {
			t.Fatalf("the snapshot's owners are %q", all)
		}
	}
}

func TestIdleSnapshotIsAPlacer(t *testing.T) {
	placetest.Contract(t, func(members []coopcache.Member) (coopcache.Placer, error) {
		p, err := NewJump(members)
		if err != nil {
			return nil, err
		}
		return newBounded(t, p, members, 0).Snapshot(), nil
	})
}

func TestLoadsSurviveConcurrentChangesOfMembers(t *testing.T) {
	members := placetest.Members(4)
	b := newBounded(t, buildJump.Must(t, members), members, 0)
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for _, key := range placetest.URLs(500) {
				defer b.Release(b.Acquire(key))
			}
		})
	}
	for i := range 100 {
		if err := b.SetMembers(buildJump.Must(t, members[:i%5]), members[:i%5]); err != nil {
			t.Error(err)
		}
	}
	wg.Wait()
	if b.total != 0 || len(b.loads) != 0 {
		t.Errorf("left a total of %d: %v", b.total, b.loads)
	}
}

func TestBoundedRefusesBadSettings(t *testing.T) {
	members := placetest.Members(3)
	p := buildJump.Must(t, members)
	for name, err := range map[string]error{
		"bound under 1": errorOf(NewBounded(p, members, 0.9)),
		"NaN":           errorOf(NewBounded(p, members, math.NaN())),
		"nil placer":    errorOf(NewBounded(nil, members, 0)),
		"other members": errorOf(NewBounded(p, members[:2], 0)),
	} {
		if !errors.Is(err, coopcache.ErrConfig) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func errorOf(_ *Bounded, err error) error { return err }
