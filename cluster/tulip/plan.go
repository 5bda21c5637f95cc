package tulip

import (
	"fmt"
	"slices"
	"strings"

	"github.com/coopcache/coopcache"
)

// A Step of a migration copies data to one member.
type Step struct {
	Member string  // who receives; "" if members only change roles
	Moves  []Move  // what it receives
	Layout *Layout // the array's layout from this step on
}

// A Move is a run of hashes that a member must copy.
type Move struct {
	First, Last uint64   // both are in the run
	From        []string // who holds it before the step
}

// Plan returns the steps that lead from one layout to another, after joins,
// removals or changes of weight. Each member receives in at most one step, and
// only what it did not hold; a step replaces at most one holder of any key. The
// last step's layout is to. Layouts that place alike need no step.
//
// To carry out a step, give every node its Layout.Pinned as the placer, and wait
// until none is restoring.
func Plan(from, to *Layout) ([]Step, error) {
	switch {
	case from.hashBy != to.hashBy:
		return nil, fmt.Errorf("%w: the layouts hash different parts of a key; want the same HashBy", coopcache.ErrConfig)
	case len(from.members) == 0 || len(to.members) == 0:
		return nil, fmt.Errorf("%w: a migration needs members before and after it", coopcache.ErrConfig)
	}
	members := slices.Concat(to.members, from.members)
	slices.SortStableFunc(members, func(a, b coopcache.Member) int { return strings.Compare(a.ID, b.ID) })
	members = slices.CompactFunc(members, func(a, b coopcache.Member) bool { return a.ID == b.ID })
	starts := slices.Concat(from.starts, to.starts)
	slices.Sort(starts)
	starts = slices.Compact(starts)

	now, goal := from.recut(members, starts), to.recut(members, starts)
	var steps []Step
	for i := range members {
		if step := now.admit(i, goal); len(step.Moves) > 0 {
			steps, now = append(steps, step), step.Layout
		}
	}
	if len(steps) == 0 {
		if slices.Equal(now.holders, goal.holders) {
			return nil, nil
		}
		steps = append(steps, Step{})
	}
	steps[len(steps)-1].Layout = to
	return steps, nil
}

// recut returns l over more members and finer subsets.
func (l *Layout) recut(members []coopcache.Member, starts []uint64) *Layout {
	index := make(map[string]int, len(members))
	for i, m := range members {
		index[m.ID] = i
	}
	out := &Layout{members: members, starts: starts, hashBy: l.hashBy}
	for _, start := range starts {
		h := l.holdersAt(start)
		out.holders = append(out.holders, holders{index[l.members[h.primary].ID], index[l.members[h.secondary].ID], h.side})
	}
	return out
}

func (h holders) has(i int) bool { return h.primary == i || h.secondary == i }

// admit returns the step that gives member i all that it holds in goal.
func (l *Layout) admit(i int, goal *Layout) Step {
	next := *l
	next.holders = slices.Clone(l.holders)
	step := Step{Member: l.members[i].ID, Layout: &next}
	for s, h := range l.holders {
		want := goal.holders[s]
		if h.has(i) || !want.has(i) {
			continue
		}
		if h.has(want.primary) || h.has(want.secondary) || want.primary == want.secondary {
			next.holders[s] = want
		} else {
			next.holders[s].secondary = i
		}
		sources := slices.Compact([]string{l.members[h.primary].ID, l.members[h.secondary].ID})
		step.addMove(Move{l.starts[s], lastOf(l.starts, s), sources})
	}
	return step
}

func (s *Step) addMove(m Move) {
	if n := len(s.Moves); n > 0 && s.Moves[n-1].Last+1 == m.First && slices.Equal(s.Moves[n-1].From, m.From) {
		s.Moves[n-1].Last = m.Last
		return
	}
	s.Moves = append(s.Moves, m)
}
