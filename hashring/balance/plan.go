package balance

import (
	"cmp"
	"math"
	"slices"
)

// The margins are utilisations over the mean. Soft balancing starts well above
// the level to which it fills, so that a slot does not swing between two caches.
const (
	fillMargin = 0.01
	softMargin = 0.04

	// maxReturns limits the slots that go home in one step, since each starts cold there.
	maxReturns = 20

	// minFraction is the smallest part of a slot that is worth a copy of its objects.
	minFraction = 0.001
)

// A plan is one step of balancing. It does no I/O. Its loads are those that the
// demand would bring under its routes, so each move shows at once.
type plan struct {
	layout   *layout
	reports  []*Report // by cache; nil for one that takes no part in balancing
	demand   *[Slots]float64
	portions [Slots][]portion
	loads    []float64
	mean     float64 // total load over total capacity

	hard, soft, returned int64 // slots moved
}

// newPlan starts from the last routes. What they gave to a cache that is now down
// goes home. At least one member of l must be up.
func newPlan(l *layout, reports []*Report, demand *[Slots]float64, last []Route) *plan {
	p := &plan{layout: l, reports: reports, demand: demand, loads: make([]float64, len(reports))}
	for _, route := range last {
		for _, s := range route.Shares {
			cache, ok := l.find(s.ID)
			if !ok {
				cache = l.homes[route.Slot]
			}
			p.add(route.Slot, cache, s.Fraction)
		}
	}
	var load, capacity float64
	for slot, home := range l.homes {
		if p.portions[slot] == nil {
			p.add(slot, home, 1)
		}
		load += demand[slot]
	}
	for _, r := range reports {
		if r != nil {
			capacity += r.Capacity
		}
	}
	p.mean = load / max(capacity, minCapacity)
	return p
}

func (p *plan) balance() {
	p.bringHome()
	var busiest []int
	for cache, r := range p.reports {
		if r != nil {
			busiest = append(busiest, cache)
		}
	}
	slices.SortStableFunc(busiest, func(a, b int) int { return cmp.Compare(p.utilisation(b), p.utilisation(a)) })

	// Halfway to High leaves a receiver room for chance. When all are High, even is the best there is.
	ceiling := max((p.mean+highMark)/2, p.mean+fillMargin)
	for _, cache := range busiest {
		switch u := p.utilisation(cache); {
		// A High flag may date from before the last move, so the plan must bear it out.
		case (p.reports[cache].Flag == High || u >= highMark) && u > ceiling+fillMargin:
			p.balanceHard(cache, ceiling)
		case u > p.mean+softMargin && p.hard == 0:
			p.balanceSoft(cache)
		}
	}
}

// balanceHard moves all of a cache's hot slots, and more if that is not enough.
func (p *plan) balanceHard(cache int, ceiling float64) {
	for _, slot := range p.reports[cache].Hot {
		if p.shed(slot, cache, p.fraction(slot, cache), ceiling) {
			p.hard++
		}
	}
	for _, slot := range p.hottest(cache) {
		if p.utilisation(cache) > ceiling && p.shed(slot, cache, p.fraction(slot, cache), ceiling) {
			p.hard++
		}
	}
}

// balanceSoft moves a cache's hottest slot, or part of it if the whole would
// leave the cache further under the mean than it is now over.
func (p *plan) balanceSoft(cache int) {
	slots := p.hottest(cache)
	if len(slots) == 0 {
		return
	}
	slot := slots[0]
	fraction, excess := p.fraction(slot, cache), -p.room(cache, p.mean)/p.demand[slot]
	if fraction > 2*excess {
		fraction = excess
	}
	if p.shed(slot, cache, fraction, p.mean+fillMargin) {
		p.soft++
	}
}

// shed moves up to fraction of a slot off a cache, and fills no other past ceiling.
// It goes whole to the least loaded cache that has room, and otherwise in pieces.
func (p *plan) shed(slot, from int, fraction, ceiling float64) (moved bool) {
	demand := p.demand[slot]
	for fraction > 0 && demand > 0 {
		to := p.leastLoaded(from, fraction*demand, ceiling)
		if to >= 0 {
			p.move(slot, from, to, fraction)
			return true
		}
		if to = p.leastLoaded(from, minFraction*demand, ceiling); to < 0 {
			break
		}
		piece := p.room(to, ceiling) / demand
		// A sliver would copy the slot's objects and relieve nobody.
		if piece*demand < p.reports[to].Capacity*fillMargin/2 || piece < minFraction {
			break
		}
		p.move(slot, from, to, piece)
		fraction, moved = fraction-piece, true
	}
	return moved
}

// leastLoaded returns the least utilised other cache with room for load, or -1.
func (p *plan) leastLoaded(from int, load, ceiling float64) int {
	best, least := -1, math.Inf(1)
	for cache, r := range p.reports {
		if r != nil && cache != from && p.room(cache, ceiling) >= load && p.utilisation(cache) < least {
			best, least = cache, p.utilisation(cache)
		}
	}
	return best
}

// bringHome returns portions to homes that have room. Failing that, it joins
// them to the largest portion of their slot, so that fewer caches hold copies.
// The hottest go first, since they fill the room with the fewest moves.
func (p *plan) bringHome() {
	for _, slot := range slotsBy(p.demand) {
		home := p.layout.homes[slot]
		largest := slices.MaxFunc(p.portions[slot], func(a, b portion) int { return cmp.Compare(a.fraction, b.fraction) })
		for _, part := range slices.Clone(p.portions[slot]) {
			if part.cache == home || p.returned == maxReturns {
				continue
			}
			for _, to := range []int{home, largest.cache} {
				fraction := p.fraction(slot, part.cache)
				if to != part.cache && p.reports[to] != nil && p.room(to, p.mean+fillMargin) >= fraction*p.demand[slot] {
					p.move(slot, part.cache, to, fraction)
					p.returned++
					break
				}
			}
		}
	}
}

func (p *plan) utilisation(cache int) float64 { return p.loads[cache] / p.reports[cache].Capacity }

// room returns the load that would bring a cache to a utilisation.
func (p *plan) room(cache int, utilisation float64) float64 {
	return utilisation*p.reports[cache].Capacity - p.loads[cache]
}

// hottest returns the slots that bring a cache any load, the most first.
func (p *plan) hottest(cache int) []int {
	var loads [Slots]float64
	for slot := range loads {
		loads[slot] = p.fraction(slot, cache) * p.demand[slot]
	}
	return slices.DeleteFunc(slotsBy(&loads), func(slot int) bool { return loads[slot] == 0 })
}

// slotsBy returns every slot, by falling load.
func slotsBy(loads *[Slots]float64) []int {
	slots := make([]int, Slots)
	for slot := range slots {
		slots[slot] = slot
	}
	slices.SortFunc(slots, func(a, b int) int { return cmp.Or(cmp.Compare(loads[b], loads[a]), a-b) })
	return slots
}

func (p *plan) fraction(slot, cache int) float64 {
	for _, part := range p.portions[slot] {
		if part.cache == cache {
			return part.fraction
		}
	}
	return 0
}

func (p *plan) move(slot, from, to int, fraction float64) {
	if held := p.fraction(slot, from); held-fraction < 1e-9 {
		fraction = held
	}
	p.add(slot, from, -fraction)
	p.add(slot, to, fraction)
}

func (p *plan) add(slot, cache int, fraction float64) {
	p.loads[cache] += fraction * p.demand[slot]
	fraction += p.fraction(slot, cache)
	parts := slices.DeleteFunc(p.portions[slot], func(part portion) bool { return part.cache == cache })
	if fraction > 0 {
		parts = append(parts, portion{cache, fraction})
	}
	p.portions[slot] = parts
}

// routes returns a route for each slot that is not wholly at home.
func (p *plan) routes() []Route {
	routes := []Route{}
	for slot, parts := range p.portions {
		if len(parts) == 1 && parts[0].cache == p.layout.homes[slot] {
			continue
		}
		total := 0.0
		for _, part := range parts {
			total += part.fraction
		}
		route := Route{Slot: slot}
		for _, part := range parts {
			route.Shares = append(route.Shares, Share{p.layout.members[part.cache].ID, part.fraction / total})
		}
		slices.SortFunc(route.Shares, func(a, b Share) int { return cmp.Compare(a.ID, b.ID) })
		routes = append(routes, route)
	}
	return routes
}

// smooth averages the latest rates into demand, so that chance moves fewer slots.
// It takes a surge or a slump at face value: of a quarter in the total, or of a
// hundredth of the total in one slot.
func smooth(demand, latest *[Slots]float64) {
	var before, now float64
	for slot := range Slots {
		before += demand[slot]
		now += latest[slot]
	}
	for slot, rate := range latest {
		if math.Abs(now-before) <= before/4 && math.Abs(rate-demand[slot]) <= now/100 {
			rate = (rate + demand[slot]) / 2
		}
		// Halving for ever would reach numbers too small to divide by.
		if rate < 1e-9 {
			rate = 0
		}
		demand[slot] = rate
	}
}
