package report

import (
	"context"
	"sync"

	"github.com/coopcache/coopcache/sim"
)

// roundSizes returns sizes of two digits, about an eighth apart, from 1 KiB to the
// first that reaches top. Each is written and read back as a flag without loss.
func roundSizes(top int64) (sizes []int64) {
	tenths := []float64{10, 11, 12, 14, 16, 18, 20, 22, 25, 28, 32, 36, 40, 45, 50, 56, 64, 72, 80, 90}
	for unit := int64(1 << 10); unit < 1<<60; unit <<= 10 {
		for _, scale := range []float64{1, 10, 100} {
			for _, n := range tenths {
				if sizes = append(sizes, int64(n*scale/10*float64(unit))); sizes[len(sizes)-1] >= top {
					return sizes
				}
			}
		}
	}
	return sizes
}

// A search finds sizes for one series. Several goroutines may use it, and each size is replayed once.
type search struct {
	results []func() (sim.Result, error) // by size, ascending; the last holds every object
}

func (r *Report) newSearch(ctx context.Context, s *series, sizes []int64) search {
	var results []func() (sim.Result, error)
	for _, size := range sizes {
		results = append(results, sync.OnceValues(func() (sim.Result, error) { return r.replay(ctx, s, size) }))
	}
	return search{results}
}

// bisect returns the place of a size from low to high that is enough while the one
// before it is not. The one at high must be enough. A hit rate can fall a little as
// a cache grows, so a smaller size may be enough too.
func (s search) bisect(low, high int, enough func(sim.Result) bool) (int, sim.Result, error) {
	for low < high {
		middle := (low + high) / 2
		switch res, err := s.results[middle](); {
		case err != nil:
			return 0, res, err
		case enough(res):
			high = middle
		default:
			low = middle + 1
		}
	}
	res, err := s.results[high]()
	return high, res, err
}

// near is bisect for a size that is likely to be at guess, or close to it on either side.
func (s search) near(guess int, enough func(sim.Result) bool) (int, sim.Result, error) {
	low, high := 0, len(s.results)-1
	for at, step := guess, 1; low <= at && at < high; step++ {
		switch res, err := s.results[at](); {
		case err != nil:
			return 0, res, err
		case enough(res):
			high, at = at, at-step
		default:
			low, at = at+1, at+step
		}
	}
	return s.bisect(low, high, enough)
}
