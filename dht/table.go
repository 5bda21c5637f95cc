package dht

import (
	"cmp"
	"iter"
	"slices"
)

// A table is all that one node routes by. It does no I/O and has no lock.
type table struct {
	self     Peer
	leaves   leafSet
	distance func(Peer) float64 // may be nil

	// rows[r][d] shares r digits with self and has d for its next. A cell
	// without an address is empty. N nodes fill about log16(N) rows.
	rows [][radix]Peer
}

func newTable(self Peer, leafSize int, distance func(Peer) float64) table {
	return table{self: self, leaves: leafSet{center: self.ID.number(), size: leafSize}, distance: distance}
}

// isSelf reports whether p is this node, now or before a restart.
func (t *table) isSelf(p Peer) bool { return p.ID == t.self.ID || p.Addr == t.self.Addr }

// cell returns the peer in the cell where id belongs, if there is one.
func (t *table) cell(id ID) (Peer, bool) {
	r := sharedDigits(t.self.ID, id)
	if r >= len(t.rows) {
		return Peer{}, false
	}
	p := t.rows[r][id.digit(r)]
	return p, p.Addr != ""
}

func (t *table) has(p Peer) bool {
	held, _ := t.cell(p.ID)
	return held == p || t.leaves.has(p)
}

// improves reports whether p is better than what its cell holds. Among peers
// that are equally near, the ID most like this node's wins. Each node thus
// favours different peers, and the oldest do not end up in every table.
func (t *table) improves(p Peer) bool {
	held, ok := t.cell(p.ID)
	switch {
	case held == p || t.isSelf(p):
		return false
	case !ok || held.ID == p.ID:
		return true
	}
	if t.distance != nil {
		if order := cmp.Compare(t.distance(p), t.distance(held)); order != 0 {
			return order < 0
		}
	}
	self := t.self.ID.number()
	return p.ID.number().xor(self).less(held.ID.number().xor(self))
}

// place puts p, which is not this node, in its cell.
func (t *table) place(p Peer) {
	r := sharedDigits(t.self.ID, p.ID)
	if r >= len(t.rows) {
		rows := make([][radix]Peer, r+1) // append would double it
		copy(rows, t.rows)
		t.rows = rows
	}
	t.rows[r][p.ID.digit(r)] = p
}

// add offers p to the leaf set and the prefix table, and reports whether it is a new leaf.
func (t *table) add(p Peer) bool {
	better := t.improves(p)
	if !better && (t.isSelf(p) || !t.leaves.wants(p)) {
		return false
	}
	p = p.detached()
	if better {
		t.place(p)
	}
	return t.leaves.add(p)
}

// remove drops the peers that match, and returns those that were leaves and
// those that were in a cell.
func (t *table) remove(match func(Peer) bool) (leaves, cells []Peer) {
	for _, p := range t.leaves.peers {
		if match(p) {
			leaves = append(leaves, p)
		}
	}
	t.leaves.remove(match)
	for p := range t.cells(0) {
		if match(*p) {
			cells = append(cells, *p)
			*p = Peer{}
		}
	}
	return leaves, cells
}

// cells yields the cells that are not empty, from a row down.
func (t *table) cells(fromRow int) iter.Seq[*Peer] {
	return func(yield func(*Peer) bool) {
		for r := fromRow; r < len(t.rows); r++ {
			for d := range t.rows[r] {
				if p := &t.rows[r][d]; p.Addr != "" && !yield(p) {
					return
				}
			}
		}
	}
}

// peers returns the leaves, and then the other peers in the prefix table.
func (t *table) peers() []Peer {
	out := append(make([]Peer, 0, len(t.leaves.peers)+radix*len(t.rows)), t.leaves.peers...)
	for p := range t.cells(0) {
		if !t.leaves.has(*p) {
			out = append(out, *p)
		}
	}
	return out
}

// nextHop returns the peer to ask next for key, as if those in avoid were
// gone. It returns this node when it knows of none closer. With closerOnly it
// never trades distance for a longer prefix.
func (t *table) nextHop(key ID, closerOnly bool, avoid []Peer) Peer {
	covered := t.leaves.covers(key)
	if !covered {
		p, ok := t.cell(key)
		if ok && !slices.Contains(avoid, p) && (!closerOnly || closer(&key, &p.ID, &t.self.ID)) {
			return p
		}
	}
	best := &t.self
	consider := func(p *Peer) {
		if closer(&key, &p.ID, &best.ID) && !slices.Contains(avoid, *p) {
			best = p
		}
	}
	for i := range t.leaves.peers {
		consider(&t.leaves.peers[i])
	}
	if !covered || !t.leaves.full() || len(avoid) > 0 {
		for p := range t.cells(0) {
			consider(p)
		}
	}
	return *best
}
