package store

import "github.com/coopcache/coopcache/internal/paged"

// A roster gives each key in memory a place, which it keeps for as long as it
// stays. So a listing can stop at a place and go on later, and its order does not
// depend on the index's random seed.
type roster struct {
	places paged.Array[*entry] // nil where vacant
	vacant paged.Array[uint32]
}

func (r *roster) add(e *entry) {
	if r.vacant.Len() == 0 {
		e.place = uint32(r.places.Len())
		r.places.Push(e)
		return
	}
	e.place = r.vacant.Pop()
	*r.places.At(int(e.place)) = e
}

func (r *roster) replace(old, e *entry) {
	e.place = old.place
	*r.places.At(int(e.place)) = e
}

func (r *roster) remove(e *entry) {
	*r.places.At(int(e.place)) = nil
	r.vacant.Push(e.place)
}
