package pinned

import (
	"slices"
	"sort"
)

const (
	// MaxObjects is the most objects that a store pins.
	MaxObjects = 1024

	maxBytes  = 4 << 20
	tinyBytes = 512
)

// Allowance returns how many bytes a store of some capacity may pin.
func Allowance(capacity int64) int64 { return min(capacity/4, maxBytes) }

// A Set chooses which of a store's marked objects are pinned, when they are more
// than its allowance. The oldest go first, by version, since the order of arrival
// is lost in a restart or a handover. But tiny objects outlast all others, unless
// they take over half of the allowance.
//
// T names an object. The zero value is empty. A Set is not safe for concurrent use.
type Set[T comparable] struct {
	pins        map[T]pin
	tiny, large class[T]
}

type pin struct {
	size    int64
	version uint64
}

type class[T comparable] struct {
	byAge []T // oldest first
	bytes int64
}

func (s *Set[T]) classOf(p pin) *class[T] {
	if p.size <= tinyBytes {
		return &s.tiny
	}
	return &s.large
}

// Len returns the number of pinned objects.
func (s *Set[T]) Len() int { return len(s.pins) }

// Bytes returns the sum of their sizes.
func (s *Set[T]) Bytes() int64 { return s.tiny.bytes + s.large.bytes }

// Has reports whether an object is pinned.
func (s *Set[T]) Has(object T) bool {
	_, ok := s.pins[object]
	return ok
}

// Add offers an object that is not in the set. It returns those that are not
// pinned as a result, which may include the new one.
func (s *Set[T]) Add(object T, size int64, version uint64, allowance int64) (unpinned []T) {
	if size > allowance {
		return []T{object}
	}
	if s.pins == nil {
		s.pins = map[T]pin{}
	}
	p := pin{size, version}
	c := s.classOf(p)
	i := sort.Search(len(c.byAge), func(i int) bool { return s.pins[c.byAge[i]].version > version })
	s.pins[object], c.byAge, c.bytes = p, slices.Insert(c.byAge, i, object), c.bytes+size
	return s.Trim(allowance)
}

// Trim unpins objects until the rest are within an allowance, and returns them.
func (s *Set[T]) Trim(allowance int64) (unpinned []T) {
	for s.Bytes() > allowance || s.Len() > MaxObjects {
		c := &s.large
		if len(c.byAge) == 0 || s.tiny.bytes > allowance/2 || len(s.tiny.byAge) > MaxObjects/2 {
			c = &s.tiny
		}
		unpinned = append(unpinned, c.byAge[0])
		s.Remove(c.byAge[0])
	}
	return unpinned
}

// Remove forgets an object, if it is pinned.
func (s *Set[T]) Remove(object T) {
	if p, ok := s.pins[object]; ok {
		c := s.classOf(p)
		i := slices.Index(c.byAge, object)
		c.byAge, c.bytes = slices.Delete(c.byAge, i, i+1), c.bytes-p.size
		delete(s.pins, object)
	}
}
