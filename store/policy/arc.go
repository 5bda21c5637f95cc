package policy

// ARC (Adaptive Replacement Cache) keeps the entries that were used once and
// those that were used again in two LRU lists, and remembers the keys that it
// evicted from each. A key that comes back gives its list more of the room.
//
// This is Megiddo and Modha's algorithm with bytes in place of pages.
func ARC(capacity int64) Policy { return &arc{capacity: capacity} }

// An entry's State is its list: the paper's T1 or T2.
const (
	usedOnce = iota
	usedAgain
)

type arc struct {
	lists    [2]Queue
	ghosts   [2]ghost // B1 and B2
	capacity int64
	target   float64 // bytes for usedOnce: p

	// fromAgain says that the entry for which room is being made was in the ghost of usedAgain.
	fromAgain bool
}

func (p *arc) Admit(e *Entry) bool {
	p.fromAgain = false
	once, again := float64(p.ghosts[usedOnce].bytes), float64(p.ghosts[usedAgain].bytes)
	// The conversions forbid a fused multiply-add, which rounds differently.
	switch size := float64(ghostSize(e)); {
	case p.ghosts[usedOnce].take(e.Key):
		p.target = min(p.target+float64(size*max(again/once, 1)), float64(p.capacity))
		e.State = usedAgain
	case p.ghosts[usedAgain].take(e.Key):
		p.target = max(p.target-float64(size*max(once/again, 1)), 0)
		e.State, p.fromAgain = usedAgain, true
	}
	return true
}

// Add then bounds usedOnce with its ghost by the capacity, and all four by twice that.
func (p *arc) Add(e *Entry) {
	p.lists[e.State].Push(e)
	room := p.capacity - p.lists[usedOnce].Bytes()
	p.ghosts[usedOnce].trim(room)
	room = min(room-p.ghosts[usedOnce].bytes, maxGhostBytes)
	p.ghosts[usedAgain].trim(room + min(p.capacity-p.lists[usedAgain].Bytes(), maxGhostBytes))
}

// maxGhostBytes keeps twice the capacity from overflowing.
const maxGhostBytes = 1 << 61

func (p *arc) Hit(e *Entry) {
	p.Remove(e)
	e.State = usedAgain
	p.lists[usedAgain].Push(e)
}

func (p *arc) Remove(e *Entry) { p.lists[e.State].Remove(e) }

func (p *arc) Evict() *Entry {
	from, once := usedAgain, float64(p.lists[usedOnce].Bytes())
	if p.lists[usedAgain].Len() == 0 || once > p.target || once > 0 && once == p.target && p.fromAgain {
		from = usedOnce
	}
	e := p.lists[from].Pop()
	p.ghosts[from].add(e)
	return e
}
