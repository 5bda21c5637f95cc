package hashring

import (
	"slices"
)

// A claim is what one point offers for a position.
type claim struct {
	distance float64 // a whole number
	weight   float64
	member   uint16
}

// beats compares distance over weight. Both products are exact, so the answer is
// the same on every architecture, and changes at most once along a gap.
func (c claim) beats(d claim) bool {
	x, y := c.distance*d.weight, d.distance*c.weight
	return x < y || x == y && c.member < d.member
}

// A rival is a point that may own part of a gap, the positions from one point up to the next.
type rival struct {
	start claim   // at the gap's first position
	slope float64 // 1 if the point lies behind the gap, -1 if ahead
}

func (r rival) at(offset int64) claim {
	r.start.distance += r.slope * float64(offset)
	return r.start
}

// divide returns the arcs that the sorted points win, sorted by their ends.
func divide(points []point, weights []float64) []point {
	// Of points that collide, the first beats the others everywhere.
	points = slices.CompactFunc(slices.Clone(points), func(a, b point) bool { return a.pos() == b.pos() })
	n := len(points)
	if n == 1 {
		return points
	}
	behind, ahead := nextHeavier(points, weights, n-1), nextHeavier(points, weights, 1)
	arcs := make([]point, 0, n+1)
	var rivals []rival
	for i, p := range points {
		// A farther point matters only if it is heavier than all that lie between.
		next := (i + 1) % n
		rivals = rivals[:0]
		for j := i; j >= 0; j = int(behind[j]) {
			m := points[j].member()
			rivals = append(rivals, rival{claim{float64(p.pos() - points[j].pos()), weights[m], m}, 1})
		}
		for j := next; j >= 0; j = int(ahead[j]) {
			// Going ahead, p itself is a whole turn away.
			m, distance := points[j].member(), float64(points[j].pos()-p.pos()-1)+1
			rivals = append(rivals, rival{claim{distance, weights[m], m}, -1})
		}
		arcs = divideGap(arcs, p.pos(), int64(points[next].pos()-p.pos()), rivals)
	}
	// The last gap may have passed zero.
	wrapped := len(arcs)
	for wrapped > 0 && arcs[wrapped-1].pos() < points[0].pos() {
		wrapped--
	}
	return slices.Concat(arcs[wrapped:], arcs[:wrapped])
}

// nextHeavier returns, for each point, the index of the first heavier point that
// is met by adding step modulo their number, or -1 if there is none.
func nextHeavier(points []point, weights []float64, step int) []int32 {
	n := len(points)
	weight := func(i int) float64 { return weights[points[i].member()] }
	i := 0
	for j := range points {
		if weight(j) > weight(i) {
			i = j
		}
	}
	links := make([]int32, n)
	links[i] = -1
	for range n - 1 {
		j := i
		i = (i + n - step) % n
		for j >= 0 && weight(j) <= weight(i) {
			j = int(links[j])
		}
		links[i] = int32(j)
	}
	return links
}

// divideGap appends the arcs of the length positions from start.
func divideGap(arcs []point, start uint32, length int64, rivals []rival) []point {
	for from := int64(0); from < length; {
		winner := rivals[0]
		for _, r := range rivals[1:] {
			if r.at(from).beats(winner.at(from)) {
				winner = r
			}
		}
		last := length - 1
		for _, r := range rivals {
			if r.at(last).beats(winner.at(last)) {
				last = lastWin(winner, r, from, last)
			}
		}
		arcs = appendArc(arcs, makePoint(start+uint32(last), int(winner.start.member)))
		from = last + 1
	}
	return arcs
}

// lastWin returns the last offset at which r does not beat winner, given that it
// does not at lo and does at hi.
func lastWin(winner, r rival, lo, hi int64) int64 {
	a, b := winner.start, r.start
	crossing := (b.distance*a.weight - a.distance*b.weight) / (winner.slope*b.weight - r.slope*a.weight)
	// Rounding may differ between architectures, so this is only where the exact search starts.
	at := min(max(int64(crossing), lo), hi)
	for r.at(at).beats(winner.at(at)) {
		at--
	}
	for !r.at(at + 1).beats(winner.at(at + 1)) {
		at++
	}
	return at
}
