package tulip

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/zeebo/xxh3"
	"pgregory.net/rapid"

	"github.com/coopcache/coopcache"
)

func named(ids ...string) []coopcache.Member {
	var members []coopcache.Member
	for _, id := range ids {
		members = append(members, coopcache.Member{ID: id})
	}
	return members
}

func must(t interface{ Fatal(...any) }, members []coopcache.Member, opts ...Option) *Layout {
	l, err := New(members, opts...)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func shares(l *Layout) map[string]float64 {
	share := map[string]float64{}
	for _, s := range l.Subsets() {
		share[s.Primary] += float64(s.Last-s.First) / (1 << 64)
	}
	return share
}

func drawMembers(t *rapid.T, label string) []coopcache.Member {
	members := named(rapid.SliceOfNDistinct(rapid.StringMatching("[a-l]"), 1, 9, rapid.ID).Draw(t, label)...)
	for i := range members {
		members[i].Weight = rapid.SampledFrom([]float64{0, 0.1, 1, 2.5, 7}).Draw(t, "weight")
	}
	return members
}

func TestNeighboursTakeOverAsInThePaper(t *testing.T) {
	members := named("1", "2", "3", "4")
	members[1].Down = true
	l := must(t, members)
	var got []string
	for d := range uint64(8) {
		got = l.AppendOwnersAt(got, d<<61, 1)
	}
	if want := strings.Fields("1 1 1 3 3 3 4 4"); !slices.Equal(got, want) {
		t.Errorf("with server 2 down, D0 to D7 go to %v, want %v", got, want)
	}
}

func TestOwnersAreDistinctAndAFailureOnlyClosesTheRanks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		members, key := drawMembers(t, "ids"), rapid.String().Draw(t, "key")
		founders := WithFounders("a", "d", "e", "k")
		all := must(t, members, founders).AppendOwners(nil, key, 99)
		if distinct := slices.Compact(slices.Sorted(slices.Values(all))); len(all) != len(members) || len(distinct) != len(all) {
			t.Fatalf("owners %v of %v", all, members)
		}
		members[0].Down = true
		l := must(t, members, founders)
		want := slices.DeleteFunc(all, func(id string) bool { return id == members[0].ID })
		if got := l.AppendOwners(nil, key, 99); !slices.Equal(got, want) || l.Owner(key) != append(want, "")[0] {
			t.Fatalf("owners %v, want %v", got, want)
		}
	})
}

func TestWeightsSizeZones(t *testing.T) {
	got := shares(must(t, []coopcache.Member{{ID: "a", Weight: 0.5}, {ID: "b"}, {ID: "c", Weight: 2.5}}))
	if got["a"] != 0.125 || got["b"] != 0.25 || got["c"] != 0.625 {
		t.Errorf("shares %v", got)
	}
	extreme := must(t, []coopcache.Member{{ID: "a", Weight: 5e-324}, {ID: "b", Weight: math.MaxFloat64}})
	if owner := extreme.Owner("k"); owner != "b" {
		t.Errorf("owner %q under extreme weights", owner)
	}
}

func TestLayoutIgnoresTheOrderOfJoins(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		members := drawMembers(t, "ids")
		shuffled := rapid.Permutation(members).Draw(t, "order")
		for _, opt := range []Option{WithFounders(), WithFounders("b", "c", "g", "j")} {
			if a, b := must(t, members, opt).Subsets(), must(t, shuffled, opt).Subsets(); !slices.Equal(a, b) {
				t.Fatalf("%v differs from %v", a, b)
			}
		}
	})
}

func TestSimpleJoinTakesAThirdFromTwoNeighbours(t *testing.T) {
	ids := []string{"b", "d", "f", "h", "j"}
	for newcomer, neighbours := range map[string]string{"a": "jb", "c": "bd", "i": "hj", "k": "jb"} {
		// An earlier newcomer elsewhere changes nothing.
		before := shares(must(t, named(append(ids, "e")...), WithFounders(ids...)))
		after := shares(must(t, named(append(ids, "e", newcomer)...), WithFounders(ids...)))
		for id, want := range before {
			if strings.Contains(neighbours, id) {
				want -= 0.2 / 3
			}
			if math.Abs(after[id]-want) > 1e-12 {
				t.Errorf("after %s joins, %s has %v, want %v", newcomer, id, after[id], want)
			}
		}
	}
}

func TestHashByPicksThePartOfAKey(t *testing.T) {
	for _, c := range []struct{ key, directory, host string }{
		{"http://h/a/b/c.gif", "h/a/b", "h"},
		{"https://h:8/a/c?next=/x/y", "h:8/a", "h:8"},
		{"http://h/a/c\x00chunk/7", "h/a", "h"},
		{"http://h", "h", "h"},
		{"users/7/http://x", "users/7/http:/", "users"},
		{"", "", ""},
	} {
		if k, d, h := ByKey.Part(c.key), ByDirectory.Part(c.key), ByHost.Part(c.key); k != c.key || d != c.directory || h != c.host {
			t.Errorf("%q: key %q, directory %q, host %q", c.key, k, d, h)
		}
	}
}

func TestBadInputIsRefused(t *testing.T) {
	_, twice := New(named("a", "a"))
	_, hashBy := Placer(WithHashBy(9))(named("a"))
	_, mixed := Plan(must(t, named("a")), must(t, named("a"), WithHashBy(ByHost)))
	_, empty := Plan(must(t, nil), must(t, named("a")))
	for i, err := range []error{twice, hashBy, mixed, empty} {
		if !errors.Is(err, coopcache.ErrConfig) {
			t.Errorf("case %d: %v", i, err)
		}
	}
	if owner := must(t, nil).Owner("k"); owner != "" {
		t.Errorf("an empty layout has the owner %q", owner)
	}
}

func TestPlacementNeverChanges(t *testing.T) {
	members := []coopcache.Member{{ID: "a", Weight: 0.1}, {ID: "b"}, {ID: "c", Weight: 3.3}, {ID: "d"}, {ID: "e", Weight: 0.7}}
	var got []uint64
	for _, opt := range []Option{WithHashBy(ByKey), WithHashBy(ByDirectory), WithHashBy(ByHost), WithFounders("b", "d")} {
		l, sum := must(t, members, opt), xxh3.New()
		fmt.Fprint(sum, l.Subsets())
		for i := range 1000 {
			fmt.Fprint(sum, l.AppendOwners(nil, fmt.Sprintf("http://h%d/d%d/f%d", i%31, i%7, i), 3))
		}
		got = append(got, sum.Sum64())
	}
	if want := []uint64{0xd819fa0c2a303a99, 0x9197c18e7e92e249, 0xda2385d3c3257041, 0xd0aab392274f5d0c}; !slices.Equal(got, want) {
		t.Errorf("digests %#v, want %#v", got, want)
	}
}

func TestPlanCopiesToOneMemberAtATime(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		from := must(t, drawMembers(t, "before"))
		to := must(t, drawMembers(t, "after"), WithFounders(rapid.SampledFrom([][]string{nil, {"a", "c", "f", "h"}}).Draw(t, "founders")...))
		steps, err := Plan(from, to)
		if err != nil {
			t.Fatal(err)
		}
		hash := rapid.Uint64().Draw(t, "hash") * 0x9e3779b97f4a7c15
		held := from.AppendOwnersAt(nil, hash, 2)
		for _, step := range steps {
			next := step.Layout.AppendOwnersAt(nil, hash, 2)
			gained := slices.DeleteFunc(slices.Clone(next), func(id string) bool { return slices.Contains(held, id) })
			var planned []string
			for _, m := range step.Moves {
				if m.First <= hash && hash <= m.Last && slices.Contains(held, m.From[0]) {
					planned = append(planned, step.Member)
				}
			}
			if len(from.members) > 1 && !slices.Equal(gained, planned) {
				t.Fatalf("%v to %v, but the step copies to %v", held, next, planned)
			}
			held = next
		}
		if want := to.AppendOwnersAt(nil, hash, 2); !slices.Equal(held, want) {
			t.Fatalf("ends at %v, want %v", held, want)
		}
	})
}

func TestPinnedFollowsFailuresButNotJoins(t *testing.T) {
	p, _ := must(t, named("a", "b", "c")).Pinned([]coopcache.Member{{ID: "a"}, {ID: "b", Down: true}, {ID: "new"}})
	if got := p.AppendOwners(nil, "k", 9); !slices.Equal(got, []string{"a"}) {
		t.Errorf("owners %v, want only a", got)
	}
}

func BenchmarkOwners(b *testing.B) {
	for _, n := range []int{4, 256} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			members := make([]coopcache.Member, n)
			for i := range members {
				members[i].ID = fmt.Sprint(i)
			}
			l, buf := must(b, members), make([]string, 0, 2)
			for b.Loop() {
				l.AppendOwners(buf, "http://example.com/images/logo.png", 2)
			}
		})
	}
}
