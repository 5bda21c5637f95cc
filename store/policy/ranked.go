package policy

import "container/heap"

// LFU evicts the entry that was read least often since it was added, and of
// those the one used longest ago.
func LFU(int64) Policy {
	return &ranked{priority: func(_, uses float64, _ int64) float64 { return uses }}
}

// GDSF (Greedy-Dual-Size-Frequency) evicts the entry with the fewest reads a
// byte, aged by the priority of the last victim. It favours small objects, so
// it gains hit rate and loses byte hit rate.
func GDSF(int64) Policy {
	return &ranked{priority: func(floor, uses float64, size int64) float64 {
		return floor + uses*1e6/float64(max(size, 1))
	}}
}

// ranked evicts the lowest priority, and breaks ties toward the least recently used.
type ranked struct {
	priority func(floor, uses float64, size int64) float64
	floor    float64 // the last victim's priority
	tick     uint64
	ranks    ranks
}

type rank struct {
	entry          *Entry
	priority, uses float64
	lastUse        uint64
}

func (p *ranked) Add(e *Entry) {
	e.State = int32(len(p.ranks))
	p.ranks = append(p.ranks, rank{entry: e})
	p.Hit(e)
}

func (p *ranked) Hit(e *Entry) {
	p.tick++
	r := &p.ranks[e.State]
	r.uses++
	r.priority, r.lastUse = p.priority(p.floor, r.uses, e.Size), p.tick
	heap.Fix(&p.ranks, int(e.State))
}

func (p *ranked) Remove(e *Entry) { heap.Remove(&p.ranks, int(e.State)) }

func (p *ranked) Evict() *Entry {
	victim := p.ranks[0]
	p.floor = victim.priority
	p.Remove(victim.entry)
	return victim.entry
}

// ranks is a heap in which each entry's slot is its index.
type ranks []rank

func (h ranks) Len() int { return len(h) }

func (h ranks) Less(i, j int) bool {
	if h[i].priority != h[j].priority {
		return h[i].priority < h[j].priority
	}
	return h[i].lastUse < h[j].lastUse
}

func (h ranks) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].entry.State, h[j].entry.State = int32(i), int32(j)
}

// Push and Pop take and give any because container/heap does.
func (h *ranks) Push(x any) { *h = append(*h, x.(rank)) }

func (h *ranks) Pop() any {
	last := len(*h) - 1
	e := (*h)[last].entry
	(*h)[last] = rank{}
	*h = (*h)[:last]
	return e
}
