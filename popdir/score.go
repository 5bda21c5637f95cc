package popdir

import (
	"container/heap"
	"math"
	"time"
)

// A score is a popular count in a form that never needs ageing: log2(count)
// plus the half-lives from the directory's start to the time of that count, with
// 32 bits after the point. All counts fall at one rate, so scores keep their order.
//
// The logarithm is the bit pattern of a float64, which is exact at powers of two
// and straight between them. Unlike math.Log2 it is the same on every processor.
type score int64

const (
	scoreFraction = 32
	scoreShift    = 52 - scoreFraction
	maxHalfLives  = 1 << 30 // 34 years at the shortest half-life
)

// halfLives returns elapsed as the part of a score that stands for time.
func halfLives(elapsed, halfLife time.Duration) score {
	return score(math.Ldexp(min(float64(elapsed)/float64(halfLife), maxHalfLives), scoreFraction))
}

func scoreOf(count float64, now score) score {
	return score(math.Float64bits(count)>>scoreShift) + now
}

func (s score) count(now score) float64 {
	return math.Float64frombits(uint64(max(s-now, 0)) << scoreShift)
}

// A ranking is a heap of entries, with the least popular on top.
type ranking[K comparable] struct {
	entries []*entry[K]
	scores  []score // those of entries, side by side, so that a sift touches few of them
	slot    int     // which of an entry's places is its place here
}

func (r *ranking[K]) holds(e *entry[K]) bool { return e.places[r.slot] > 0 }
func (r *ranking[K]) least() *entry[K]       { return r.entries[0] }
func (r *ranking[K]) add(e *entry[K])        { heap.Push(r, e) }

// fix moves e after its score has changed.
func (r *ranking[K]) fix(e *entry[K]) {
	i := int(e.places[r.slot]) - 1
	r.scores[i] = e.score
	heap.Fix(r, i)
}

func (r *ranking[K]) remove(e *entry[K]) {
	if r.holds(e) {
		heap.Remove(r, int(e.places[r.slot])-1)
	}
}

func (r *ranking[K]) Len() int           { return len(r.entries) }
func (r *ranking[K]) Less(i, j int) bool { return r.scores[i] < r.scores[j] }

func (r *ranking[K]) Swap(i, j int) {
	a, b := r.entries[i], r.entries[j]
	r.entries[i], r.entries[j] = b, a
	r.scores[i], r.scores[j] = r.scores[j], r.scores[i]
	a.places[r.slot], b.places[r.slot] = int32(j+1), int32(i+1)
}

// Push and Pop take and give any because container/heap does.
func (r *ranking[K]) Push(x any) {
	e := x.(*entry[K])
	r.entries, r.scores = append(r.entries, e), append(r.scores, e.score)
	e.places[r.slot] = int32(len(r.entries))
}

func (r *ranking[K]) Pop() any {
	last := len(r.entries) - 1
	e := r.entries[last]
	r.entries[last], e.places[r.slot] = nil, 0
	r.entries, r.scores = r.entries[:last], r.scores[:last]
	return e
}
