package rendezvous

import (
	"fmt"
	"math"

	"github.com/coopcache/coopcache"
)

// This file must give the same bits on every architecture. So it avoids math.Pow,
// and never adds to a product, which arm64 would fuse into one rounding.

func totalWeight(members []coopcache.Member) (total float64) {
	for _, m := range members {
		total += m.Weight
	}
	return total
}

// multipliers returns CARP's multipliers for members sorted by rising weight.
// With shares P, and r members from the k-th on:
//
//	X[k] = (r*(P[k] - P[k-1]) / (X[1]*…*X[k-1]) + X[k-1]^r) ^ (1/r)
func multipliers(members []coopcache.Member) ([]float64, error) {
	total := totalWeight(members)
	xs := make([]float64, len(members))
	x, lastShare, product := 0.0, 0.0, 1.0
	for k, m := range members {
		r, share := len(members)-k, m.Weight/total
		if share != lastShare {
			x = root(float64(r)*(share-lastShare)/product+power(x, r), r)
		}
		// The draft keeps multipliers in a float32.
		if !(x > 1e-30 && x < 1e30) {
			return nil, fmt.Errorf("%w: member %q has weight %v of %v in all, which overflows CARP's multipliers; want weights closer together",
				coopcache.ErrConfig, m.ID, m.Weight, total)
		}
		xs[k], lastShare, product = x, share, product*x
	}
	return xs, nil
}

// power returns x to the n. Its conversions keep a caller's sum from fusing.
func power(x float64, n int) float64 {
	result := 1.0
	for ; n > 0; n /= 2 {
		if n%2 == 1 {
			result = float64(result * x)
		}
		x = float64(x * x)
	}
	return result
}

// root returns the greatest float whose n-th power is at most y, by bisection of its bits.
func root(y float64, n int) float64 {
	lo, hi := uint64(0), math.Float64bits(math.Inf(1))
	for hi-lo > 1 {
		if mid := lo + (hi-lo)/2; power(math.Float64frombits(mid), n) <= y {
			lo = mid
		} else {
			hi = mid
		}
	}
	return math.Float64frombits(lo)
}
