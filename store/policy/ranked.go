package policy

import "github.com/coopcache/coopcache/internal/paged"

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

	// ranks is a heap, in which each entry's State is its index. Package heap would
	// allocate for each Push.
	ranks paged.Array[rank]
}

type rank struct {
	entry          *Entry
	priority, uses float64
	lastUse        uint64
}

func (r *rank) before(other *rank) bool {
	return r.priority < other.priority || r.priority == other.priority && r.lastUse < other.lastUse
}

func (p *ranked) Add(e *Entry) {
	e.State = int32(p.ranks.Len())
	p.ranks.Push(rank{entry: e})
	p.Hit(e)
}

func (p *ranked) Hit(e *Entry) {
	p.tick++
	uses := p.ranks.At(int(e.State)).uses + 1
	p.settle(int(e.State), rank{e, p.priority(p.floor, uses, e.Size), uses, p.tick})
}

func (p *ranked) Remove(e *Entry) {
	if last := p.ranks.Pop(); last.entry != e {
		p.settle(int(e.State), last)
	}
}

func (p *ranked) Evict() *Entry {
	victim := *p.ranks.At(0)
	p.floor = victim.priority
	p.Remove(victim.entry)
	return victim.entry
}

// heapArity makes the heap shallow, since each move writes to an entry far away.
const heapArity = 4

// settle fills the hole at i with r, once it has moved the hole to where r belongs.
func (p *ranked) settle(i int, r rank) {
	for parent := (i - 1) / heapArity; i > 0 && r.before(p.ranks.At(parent)); parent = (i - 1) / heapArity {
		p.put(i, p.ranks.At(parent))
		i = parent
	}
	for {
		least, at := &r, i
		for child := heapArity*i + 1; child < min(heapArity*(i+1)+1, p.ranks.Len()); child++ {
			if c := p.ranks.At(child); c.before(least) {
				least, at = c, child
			}
		}
		if p.put(i, least); at == i {
			return
		}
		i = at
	}
}

func (p *ranked) put(i int, r *rank) {
	*p.ranks.At(i) = *r
	r.entry.State = int32(i)
}
