package balance

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func testLayout(t rapid.TB, n int) *layout {
	var caches []Cache
	for i := range n {
		caches = append(caches, Cache{ID: fmt.Sprint(i), Addr: fmt.Sprint("192.0.2.1:", 1+i)})
	}
	l, err := layoutOf(caches, nil)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

// planAt returns a plan for three caches of capacity 1000. Cache i has an even load
// of base[i], and the first has also the hot slots, whose loads are hot.
func planAt(t *testing.T, base [3]float64, hot ...float64) (_ *plan, hotSlots []int) {
	l, demand, total := testLayout(t, 3), new([Slots]float64), base[0]
	var homes [3]float64
	for _, home := range l.homes {
		homes[home]++
	}
	for slot, home := range l.homes {
		demand[slot] = base[home] / homes[home]
		if home == 0 && len(hotSlots) < len(hot) {
			demand[slot] += hot[len(hotSlots)]
			total += hot[len(hotSlots)]
			hotSlots = append(hotSlots, slot)
		}
	}
	reports := []*Report{{Capacity: 1000, Flag: flagOf(total / 1000), Hot: hotSlots}, {Capacity: 1000, Flag: Low}, {Capacity: 1000, Flag: Low}}
	p := newPlan(l, reports, demand, nil)
	p.balance()
	return p, hotSlots
}

func TestHardBalancingMovesAllHotSlotsAndSharesThemOut(t *testing.T) {
	p, hot := planAt(t, [3]float64{450, 300, 310}, 100, 100, 100, 100, 50, 50)
	for _, slot := range hot {
		if p.fraction(slot, 0) != 0 {
			t.Errorf("hot slot %d stayed", slot)
		}
	}
	if len(p.routes()) != len(hot) || math.Abs(p.loads[1]-p.loads[2]) > 50 {
		t.Errorf("%d routes give loads of %.0f", len(p.routes()), p.loads)
	}
}

func TestSoftBalancingMovesTheHottestSlotToTheLeastLoaded(t *testing.T) {
	p, hot := planAt(t, [3]float64{500, 500, 400}, 90, 60, 30)
	if routes := p.routes(); len(routes) != 1 || routes[0].Slot != hot[0] || !slices.Equal(routes[0].Shares, []Share{{"2", 1}}) {
		t.Errorf("routes are %v; want slot %d at cache 2", routes, hot[0])
	}
}

func TestEvenLoadMovesNothingEvenWhenAllAreHigh(t *testing.T) {
	for _, load := range []float64{0, 500, 950, 3000} {
		if p, _ := planAt(t, [3]float64{load, load, load}, 10); len(p.routes()) > 0 {
			t.Errorf("at %v: routes are %v", load, p.routes())
		}
	}
}

func TestAnySteadyDemandUnderCapacitySettles(t *testing.T) {
	layouts := []*layout{testLayout(t, 2), testLayout(t, 3), testLayout(t, 12)}
	rapid.Check(t, func(t *rapid.T) {
		l := rapid.SampledFrom(layouts).Draw(t, "layout")
		var reports []*Report
		var capacity, total float64
		for range l.members {
			reports = append(reports, &Report{Capacity: float64(rapid.IntRange(500, 10_000).Draw(t, "capacity"))})
			capacity += reports[len(reports)-1].Capacity
		}
		demand, exponent, first := new([Slots]float64), float64(rapid.IntRange(0, 30).Draw(t, "skew"))/10, rapid.IntRange(0, Slots-1).Draw(t, "first")
		for rank := range Slots {
			demand[(first+rank)%Slots] = math.Pow(float64(rank+1), -exponent)
			total += demand[(first+rank)%Slots]
		}
		utilisation := float64(rapid.IntRange(1, 85).Draw(t, "percent")) / 100
		for slot := range demand {
			demand[slot] *= utilisation * capacity / total
		}
		var routes []Route
		for step := range 4 {
			p := newPlan(l, reports, demand, routes)
			p.balance()
			routes = p.routes()
			if _, err := l.resolve(routes); err != nil {
				t.Fatal(err)
			}
			for cache := range reports {
				if u := p.utilisation(cache); u > highMark {
					t.Fatalf("step %d leaves cache %d at %.2f", step, cache, u)
				}
			}
		}
	})
}
