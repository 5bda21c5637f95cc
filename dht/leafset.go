package dht

import (
	"slices"
	"sort"
)

// A leafSet keeps, of the peers that it is offered, the nearest size/2 on each
// side of an ID.
type leafSet struct {
	center uint128
	size   int
	peers  []Peer // upwards round the circle: the successor first, the predecessor last
}

func (s *leafSet) full() bool { return len(s.peers) == s.size }

// search returns the index that id has or would have.
func (s *leafSet) search(id ID) (i int, found bool) {
	offset := id.number().minus(s.center)
	i = sort.Search(len(s.peers), func(i int) bool { return !s.peers[i].ID.number().minus(s.center).less(offset) })
	return i, i < len(s.peers) && s.peers[i].ID == id
}

func (s *leafSet) has(p Peer) bool {
	i, found := s.search(p.ID)
	return found && s.peers[i].Addr == p.Addr
}

// covers reports whether id lies between the farthest leaves. A set with room
// covers the whole circle.
func (s *leafSet) covers(id ID) bool {
	if !s.full() {
		return true
	}
	top, bottom := s.peers[s.size/2-1].ID.number(), s.peers[s.size/2].ID.number()
	return !top.minus(bottom).less(id.number().minus(bottom))
}

// wants reports whether add would change the set.
func (s *leafSet) wants(p Peer) bool { return s.covers(p.ID) && !s.has(p) }

// add offers p, and reports whether it was taken. It replaces a leaf with the
// same ID or the same address: that is the node before it restarted.
func (s *leafSet) add(p Peer) bool {
	if !s.wants(p) {
		return false
	}
	s.remove(func(q Peer) bool { return q.ID == p.ID || q.Addr == p.Addr })
	if s.peers == nil {
		s.peers = make([]Peer, 0, s.size+1)
	}
	i, _ := s.search(p.ID)
	s.peers = slices.Insert(s.peers, i, p)
	if len(s.peers) > s.size {
		s.peers = slices.Delete(s.peers, s.size/2, s.size/2+1)
	}
	return true
}

func (s *leafSet) remove(match func(Peer) bool) { s.peers = slices.DeleteFunc(s.peers, match) }

// nearest returns up to n leaves that are not in avoid, the closest to id first.
func (s *leafSet) nearest(id ID, n int, avoid []Peer) []Peer {
	count := len(s.peers)
	if n <= 0 || count == 0 {
		return nil
	}
	out := make([]Peer, 0, min(n, count))
	up, _ := s.search(id)
	down := up + count - 1
	for up <= down && len(out) < n {
		p := &s.peers[up%count]
		if q := &s.peers[down%count]; closer(&id, &q.ID, &p.ID) {
			p = q
			down--
		} else {
			up++
		}
		if !slices.Contains(avoid, *p) {
			out = append(out, *p)
		}
	}
	return out
}
