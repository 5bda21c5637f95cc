package tulip

import (
	"cmp"
	"math/big"
	"slices"

	"github.com/coopcache/coopcache"
)

// Zones are sized in rationals, as fractions of a turn, because a float64 converts
// to one exactly and float arithmetic may be fused on some architectures.

func add(a, b *big.Rat) *big.Rat { return new(big.Rat).Add(a, b) }
func sub(a, b *big.Rat) *big.Rat { return new(big.Rat).Sub(a, b) }
func mul(a, b *big.Rat) *big.Rat { return new(big.Rat).Mul(a, b) }
func quo(a, b *big.Rat) *big.Rat { return new(big.Rat).Quo(a, b) }

// zoneEdges returns where each member's zone starts, and then where the last ends.
// The edges rise through one turn, but may begin before or after zero.
func zoneEdges(members []coopcache.Member, founderIDs []string) []*big.Rat {
	n := len(members)
	var founders, everyone []int
	for i, m := range members {
		everyone = append(everyone, i)
		if slices.Contains(founderIDs, m.ID) {
			founders = append(founders, i)
		}
	}
	if len(founders) < 2 {
		founders = everyone
	}
	weight := func(i int) *big.Rat { return new(big.Rat).SetFloat64(members[i%n].Weight) }
	total := new(big.Rat)
	for _, f := range founders {
		total.Add(total, weight(f))
	}

	turn := big.NewRat(1, 1)
	edges := make([]*big.Rat, n+1)
	border := new(big.Rat)
	for k, left := range founders {
		right := founders[0] + n
		if k+1 < len(founders) {
			right = founders[k+1]
		}
		border = add(border, quo(weight(left), total))
		joined := new(big.Rat)
		for i := left + 1; i < right; i++ {
			joined.Add(joined, weight(i))
		}
		neighbours := add(weight(left), weight(right))
		given := quo(joined, add(joined, neighbours))
		if most := big.NewRat(2, 5); given.Cmp(most) > 0 {
			given = most
		}
		edge := sub(border, mul(given, quo(weight(left), total)))
		room := mul(given, quo(neighbours, total))
		for i := left + 1; i <= right; i++ {
			if i < n {
				edges[i] = edge
			} else {
				edges[i-n] = sub(edge, turn)
			}
			if i < right {
				edge = add(edge, mul(room, quo(weight(i), joined)))
			}
		}
	}
	edges[n] = add(edges[0], turn)
	return edges
}

// cut halves each zone into its subsets.
func (l *Layout) cut(edges []*big.Rat) {
	type run struct {
		start uint64
		holders
	}
	n := len(l.members)
	circle := new(big.Int).Lsh(big.NewInt(1), 64)
	point := func(r *big.Rat) *big.Int {
		p := new(big.Int).Mul(r.Num(), circle)
		return p.Div(p, r.Denom())
	}
	var runs []run
	keep := func(from, to *big.Rat, i, side int) {
		if start := point(from); start.Cmp(point(to)) < 0 { // a tiny weight can leave no point at all
			runs = append(runs, run{start.Mod(start, circle).Uint64(), holders{i, (i + side + n) % n, side}})
		}
	}
	for i := range n {
		middle := mul(add(edges[i], edges[i+1]), big.NewRat(1, 2))
		keep(edges[i], middle, i, -1)
		keep(middle, edges[i+1], i, 1)
	}
	slices.SortFunc(runs, func(a, b run) int { return cmp.Compare(a.start, b.start) })
	if runs[0].start != 0 {
		runs = slices.Insert(runs, 0, run{0, runs[len(runs)-1].holders})
	}
	for _, r := range runs {
		l.starts, l.holders = append(l.starts, r.start), append(l.holders, r.holders)
	}
}
