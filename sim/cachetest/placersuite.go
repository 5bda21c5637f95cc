package cachetest

import (
	"context"
	"fmt"
	"slices"

	"github.com/coopcache/coopcache"
)

// Promises are what a placer offers beyond the contract of [coopcache.Placer].
type Promises struct {
	Weights   bool // a member's share follows its weight
	AnyOrder  bool // the order of the member list changes nothing
	FewMoves  bool // a member added to the end of the list takes keys, and no others move
	AllOwners bool // AppendOwners can name every member that is up
}

// TestPlacer checks the contract of [coopcache.Placer], and the promises that are
// set, on placers that build makes from lists of up to 33 members. A share counts
// as fair from half to one and a half times the ideal.
func TestPlacer(build func(members []coopcache.Member) (coopcache.Placer, error), promises Promises) error {
	rules := []rule[placerSubject]{
		{"owners are distinct members that are up, best first", checkOwners},
		{"the same members give the same owners, from any goroutine", checkImmutable},
		{"a member that goes down gives up its own keys and no others", checkDown},
		{"equal members get fair shares", checkShares(0, 1, 1, 0, 1)},
	}
	if promises.Weights {
		rules = append(rules, rule[placerSubject]{"shares follow weights", checkShares(1, 2, 5)})
	}
	if promises.AnyOrder {
		rules = append(rules, rule[placerSubject]{"the order of members changes nothing", checkOrder})
	}
	if promises.FewMoves {
		rules = append(rules, rule[placerSubject]{"keys move only to a new member", checkGrowth})
	}
	keys := make([]string, 3000)
	for i := range keys {
		keys[i] = fmt.Sprintf("http://www%d.example/%d/page.html", i, i%7)
	}
	keys = append(keys, "", "\x00", "\xff", "/", "http://")
	return checkRules(rules, func(check func(placerSubject) error) error { return check(placerSubject{build, promises, keys}) })
}

type placerSubject struct {
	build    func([]coopcache.Member) (coopcache.Placer, error)
	promises Promises
	keys     []string
}

func someMembers(n int) []coopcache.Member {
	members := make([]coopcache.Member, n)
	for i := range members {
		members[i] = coopcache.Member{ID: fmt.Sprintf("cache%d.example", i+1), Addr: fmt.Sprintf("192.0.2.%d:7000", i+1)}
	}
	return members
}

// owners builds a placer, and returns each key's owner.
func (s placerSubject) owners(members []coopcache.Member) ([]string, error) {
	p, err := s.build(members)
	if err != nil {
		return nil, fmt.Errorf("building for %d members: %w", len(members), err)
	}
	return s.ownersIn(p), nil
}

func (s placerSubject) ownersIn(p coopcache.Placer) []string {
	owners := make([]string, len(s.keys))
	for i, key := range s.keys {
		owners[i] = p.Owner(key)
	}
	return owners
}

// compare checks that, from one list to another, the only keys that move are those of the member named mover.
func (s placerSubject) compare(from, to []coopcache.Member, mover string) error {
	before, err := s.owners(from)
	if err != nil {
		return err
	}
	after, err := s.owners(to)
	if err != nil {
		return err
	}
	for i, key := range s.keys {
		if before[i] != after[i] && (mover == "" || before[i] != mover && after[i] != mover) {
			return fmt.Errorf("%q moved from %q to %q", key, before[i], after[i])
		}
	}
	return nil
}

func checkOwners(_ context.Context, s placerSubject) error {
	for _, n := range []int{0, 1, 2, 3, 8, 33} {
		for _, upEvery := range []int{1, 3, n + 1} { // all, some, none
			members, up := someMembers(n), []string{}
			for i := range members {
				if members[i].Down = (i+1)%upEvery != 0; !members[i].Down {
					up = append(up, members[i].ID)
				}
			}
			p, err := s.build(members)
			for i := 0; err == nil && i < 50; i++ {
				err = s.checkKey(p, s.keys[len(s.keys)-1-i], up)
			}
			if err != nil {
				return fmt.Errorf("with %d of %d members up: %w", len(up), n, err)
			}
		}
	}
	return nil
}

func (s placerSubject) checkKey(p coopcache.Placer, key string, up []string) error {
	owner, all := p.Owner(key), p.AppendOwners(nil, key, len(up)+2)
	switch {
	case len(up) == 0 && (owner != "" || len(all) > 0):
		return fmt.Errorf("%q has the owner %q and the owners %q; want none", key, owner, all)
	case len(up) > 0 && (len(all) == 0 || all[0] != owner):
		return fmt.Errorf("%q has the owner %q but the owners %q", key, owner, all)
	case s.promises.AllOwners && len(all) < len(up):
		return fmt.Errorf("%q has only the owners %q", key, all)
	}
	for i, id := range all {
		if !slices.Contains(up, id) || slices.Contains(all[:i], id) {
			return fmt.Errorf("%q has the owners %q, of which %q is down, unknown or repeated", key, all, id)
		}
	}
	for n := -1; n <= 3; n++ {
		// What dst holds already must neither be lost nor count as an owner.
		want := append([]string{owner}, all[:min(max(n, 0), len(all))]...)
		if got := p.AppendOwners([]string{owner}, key, n); !slices.Equal(got, want) {
			return fmt.Errorf("AppendOwners([%q], %q, %d) = %q; want %q", owner, key, n, got, want)
		}
	}
	return nil
}

func checkImmutable(_ context.Context, s placerSubject) error {
	want, err := s.owners(someMembers(5))
	if err != nil {
		return err
	}
	members := someMembers(5)
	for i := range members {
		members[i].Addr = "moved"
	}
	p, err := s.build(members)
	if err != nil {
		return err
	}
	clear(members)
	return spawnAll(4, func(int) error {
		for i, key := range s.keys {
			if owner, owners := p.Owner(key), p.AppendOwners(nil, key, 2); owner != want[i] || len(owners) == 0 || owners[0] != owner {
				return fmt.Errorf("%q went to %q and then to %q of %q; does it use Addr, keep the caller's slice, or change as it is used?", key, want[i], owner, owners)
			}
		}
		return nil
	})()
}

func checkDown(_ context.Context, s placerSubject) error {
	for i := range 5 {
		members := someMembers(5)
		members[i].Down = true
		if err := s.compare(someMembers(5), members, members[i].ID); err != nil {
			return fmt.Errorf("when %s went down: %w", members[i].ID, err)
		}
	}
	return nil
}

func checkShares(weights ...float64) func(context.Context, placerSubject) error {
	return func(_ context.Context, s placerSubject) error {
		members, total := someMembers(len(weights)), 0.0
		for i, w := range weights {
			members[i].Weight, total = w, total+max(w, 1)
		}
		owners, err := s.owners(slices.Clone(members))
		if err != nil {
			return err
		}
		counts := map[string]float64{}
		for _, id := range owners {
			counts[id]++
		}
		for _, m := range members {
			if fair := float64(len(owners)) * max(m.Weight, 1) / total; counts[m.ID] < fair/2 || counts[m.ID] > fair*1.5 {
				return fmt.Errorf("%s, of weight %v, owns %v of %d keys; want about %.0f", m.ID, m.Weight, counts[m.ID], len(owners), fair)
			}
		}
		return nil
	}
}

func checkOrder(_ context.Context, s placerSubject) error {
	members := someMembers(7)
	slices.Reverse(members[1:])
	slices.Reverse(members[:3])
	return s.compare(someMembers(7), members, "")
}

func checkGrowth(_ context.Context, s placerSubject) error {
	grown := someMembers(8)
	return s.compare(someMembers(7), grown, grown[7].ID)
}
