package trace_test

import (
	"errors"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim/trace"
)

func generate(t *testing.T, m trace.Model) (*trace.Generator, []trace.Request) {
	t.Helper()
	g, err := trace.Generate(m)
	if err != nil {
		t.Fatal(err)
	}
	var requests []trace.Request
	for req, err := range trace.All(g) {
		if err != nil {
			t.Fatal(err)
		}
		requests = append(requests, req)
	}
	if int64(len(requests)) != m.Requests {
		t.Fatalf("got %d requests, want %d", len(requests), m.Requests)
	}
	return g, requests
}

func countKeys(requests []trace.Request) map[string]int {
	counts := map[string]int{}
	for _, req := range requests {
		counts[req.Key]++
	}
	return counts
}

func TestPopularityFollowsZipfAtAnyExponent(t *testing.T) {
	const objects, n = 50, 30_000
	for _, exponent := range []float64{0.01, 0.7, 1, 2.5} {
		g, requests := generate(t, trace.Model{Requests: n, Objects: objects, Exponent: exponent})
		counts, sum := countKeys(requests), 0.0
		for rank := 1; rank <= objects; rank++ {
			sum += math.Pow(float64(rank), -exponent)
		}
		for rank := 1; rank <= objects; rank++ {
			want := n * math.Pow(float64(rank), -exponent) / sum
			if got := float64(counts[g.Key(rank)]); math.Abs(got-want) > 5*math.Sqrt(want) {
				t.Errorf("exponent %v, rank %d: %v requests, want about %.0f", exponent, rank, got, want)
			}
		}
	}
}

func TestSeedDecidesTheRequests(t *testing.T) {
	m := trace.Model{Requests: 500, SizeSpread: 1, Embedded: 3, Seed: 1}
	_, first := generate(t, m)
	_, again := generate(t, m)
	m.Seed++
	_, other := generate(t, m)
	if !slices.Equal(first, again) || slices.Equal(first, other) {
		t.Error("want equal requests from equal seeds alone")
	}
}

func TestSizesAreLogNormalAndFixedForAnObject(t *testing.T) {
	_, requests := generate(t, trace.Model{Requests: 20_000, Exponent: 0.1, Size: 10_000, SizeSpread: 1.5})
	sizes := map[string]int64{}
	var sum, squares float64
	for _, req := range requests {
		if size, seen := sizes[req.Key]; !seen {
			x := math.Log(float64(req.Size) / 10_000)
			sizes[req.Key], sum, squares = req.Size, sum+x, squares+x*x
		} else if size != req.Size {
			t.Fatalf("%s has sizes %d and %d", req.Key, size, req.Size)
		}
	}
	n := float64(len(sizes))
	if mean, spread := sum/n, math.Sqrt(squares/n); math.Abs(mean) > 0.06 || math.Abs(spread-1.5) > 0.06 {
		t.Errorf("log sizes have mean %.3f and deviation %.3f, want 0 and 1.5", mean, spread)
	}
}

func TestEmbeddedObjectsFollowTheirPage(t *testing.T) {
	_, requests := generate(t, trace.Model{Requests: 20_000, Exponent: 0.1, Embedded: 4})
	var page trace.Request
	pages := 0.0
	for _, req := range requests {
		if strings.HasSuffix(req.Key, "/") {
			page, pages = req, pages+1
		} else if !strings.HasPrefix(req.Key, page.Key) || req.Client != page.Client {
			t.Fatalf("%+v follows the page %+v", req, page)
		}
	}
	if mean := 20_000/pages - 1; math.Abs(mean-4) > 0.25 {
		t.Errorf("%.2f embedded objects a page, want about 4", mean)
	}
}

func TestCrowdTakesItsShareOnlyWhileItLasts(t *testing.T) {
	g, requests := generate(t, trace.Model{Requests: 6000, Crowds: []trace.Crowd{{Start: 2000, Length: 2000, Share: 0.4}}})
	during, all := countKeys(requests[2000:4000])[g.CrowdKey(0)], countKeys(requests)[g.CrowdKey(0)]
	if during != all || during < 720 || during > 880 {
		t.Errorf("%d of the crowd's %d requests fell in its time; want all of about 800", during, all)
	}
}

func TestShiftReplacesThePopularSet(t *testing.T) {
	_, requests := generate(t, trace.Model{Requests: 2000, Objects: 20, ShiftEvery: 1000})
	if before, all := len(countKeys(requests[:1000])), len(countKeys(requests)); before != 20 || all != 40 {
		t.Errorf("%d objects before the shift and %d in all, want 20 and 40", before, all)
	}
}

func TestImpossibleModelsAreRefused(t *testing.T) {
	for _, m := range []trace.Model{
		{Requests: -1}, {Objects: trace.MaxObjects + 1}, {Exponent: -1}, {Exponent: math.NaN()}, {Clients: -1}, {Rate: 1e-9},
		{Size: -1}, {SizeSpread: -1}, {Embedded: -1}, {ShiftEvery: -1}, {Crowds: []trace.Crowd{{Length: 1, Share: 2}}},
	} {
		if _, err := trace.Generate(m); !errors.Is(err, coopcache.ErrConfig) {
			t.Errorf("%+v: got %v, want ErrConfig", m, err)
		}
	}
}
