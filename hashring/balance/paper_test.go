package balance

import (
	"fmt"
	"math"
	"slices"
	"testing"
)

// The paper's heterogeneous system, and 80% of its capacity.
var paperCapacities = []float64{2000, 3000, 8000}

const (
	paperLoad    = 10_400
	paperObjects = 20_000
)

var everything = sizing{paperObjects, paperObjects, paperObjects}

// settle runs n intervals, fails the test if a cache is over its capacity after
// the tenth, and returns the last utilisations.
func settle(t *testing.T, a *array, w workload, n int) (last []float64) {
	t.Helper()
	if testing.Short() {
		t.Skip("sends hundreds of thousands of requests")
	}
	lastOver, peak := 0, 0.0
	for i := 1; i <= n; i++ {
		if last = a.interval(w, paperLoad); slices.Max(last) > 1 {
			lastOver = i
		}
		if i == 1 {
			t.Logf("utilisation in the first interval: %.2f", last)
		}
		if i >= 10 {
			peak = max(peak, slices.Max(last))
		}
	}
	t.Logf("last over capacity in interval %d; peak from the tenth on %.2f; in interval %d: %.2f; %d routes; %+v",
		lastOver, peak, n, last, len(a.directory.Table().Routes), a.directory.Stats())
	if lastOver >= 10 {
		t.Errorf("a cache was over its capacity in interval %d", lastOver)
	}
	return last
}

// plainRing runs n intervals in which the directory never acts.
func plainRing(a *array, w workload, n int) (last []float64) {
	for range n {
		last = a.send(w, paperLoad)
	}
	return last
}

func TestPaperUnequalCachesComeUnderCapacityAndKeepTheirHitRate(t *testing.T) {
	sizings := []sizing{everything, {1538, 2308, 6154}, {3333, 3333, 3333}}
	balanced, plain, w := newArray(t, paperCapacities, sizings...), newArray(t, paperCapacities, sizings...), zipf(paperObjects)
	settle(t, balanced, w, 40)
	last := plainRing(plain, w, 40)
	if t.Logf("the plain ring stays at %.2f", last); slices.Max(last) <= 1 {
		t.Error("there was nothing to balance")
	}
	// With the last sizing, a third of the memory has to serve three fifths of the requests.
	for i, allowed := range []float64{0.5, 0.5, 1.5} {
		t.Logf("caches of %v objects: hit rate %.2f%%; plain ring %.2f%%", sizings[i], balanced.hitRate(i), plain.hitRate(i))
		if loss := plain.hitRate(i) - balanced.hitRate(i); loss > allowed {
			t.Errorf("balancing cost %.2f points; want at most %v", loss, allowed)
		}
	}
}

func TestPaperEqualCachesEndMoreEvenThanOnThePlainRing(t *testing.T) {
	capacities, w := []float64{4333, 4333, 4333}, zipf(paperObjects)
	balanced, plain := newArray(t, capacities, everything), newArray(t, capacities, everything)
	with, without := settle(t, balanced, w, 20), plainRing(plain, w, 20)
	t.Logf("hit rate %.2f%%; plain ring %.2f%%, at %.2f", balanced.hitRate(0), plain.hitRate(0), without)
	if slices.Max(with) >= slices.Max(without) || math.Abs(balanced.hitRate(0)-plain.hitRate(0)) > 0.5 {
		t.Errorf("utilisations are %.2f with balancing and %.2f without", with, without)
	}
}

func TestPaperOneURLWithFortyPercentOverloadsNobody(t *testing.T) {
	// The URL's home is in turn the small, the medium and the large cache. Then it fits on none.
	for _, capacities := range [][]float64{paperCapacities, {3000, 8000, 2000}, {8000, 2000, 3000}, slices.Repeat([]float64{1625}, 8)} {
		t.Run(fmt.Sprint(capacities), func(t *testing.T) {
			settle(t, newArray(t, capacities), zipf(paperObjects).withViral(0.4), 20)
		})
	}
}

func TestSurgeIsAbsorbedAndThenForgotten(t *testing.T) {
	a, w := newArray(t, slices.Repeat([]float64{1625}, 8)), zipf(paperObjects)
	settle(t, a, w, 10)
	settle(t, a, w.withViral(0.4), 12)
	settle(t, a, w, 15)
	for range Slots / maxReturns {
		a.interval(w, 0)
	}
	if routes := a.directory.Table().Routes; len(routes) > 0 {
		t.Errorf("%d slots are still away from home in an idle array", len(routes))
	}
}

func TestStaleRoutersDoNotMakeThePlanSwing(t *testing.T) {
	if testing.Short() {
		t.Skip("sends hundreds of thousands of requests")
	}
	a, w := newArray(t, paperCapacities), zipf(paperObjects).withViral(0.4)
	for i := range 25 {
		if u := a.send(w, paperLoad); i >= 10 && slices.Max(u) > 1 {
			t.Fatalf("interval %d: %.2f", i, u)
		}
		// Each router's table is from one to four polls old.
		a.routers[i%len(a.routers)].Step(t.Context())
		a.directory.Step(t.Context())
	}
}
