// Package paged holds an array that grows without copying itself.
package paged

const pageLen = 1024

// An Array is a slice kept in pages, so that Push never pauses to move what is
// already there, and Pop gives memory back. The zero value is empty.
type Array[T any] struct {
	pages [][]T // each has pageLen elements, except a first that is still growing
	len   int
}

// Len returns the number of elements.
func (a *Array[T]) Len() int { return a.len }

// At returns the address of element i, which is valid until the next Push or Pop.
func (a *Array[T]) At(i int) *T { return &a.pages[uint(i)/pageLen][uint(i)%pageLen] }

// Push adds v at the end.
func (a *Array[T]) Push(v T) {
	switch {
	case a.pages == nil:
		a.pages = [][]T{make([]T, 8)}
	case a.len == len(a.pages)*pageLen:
		a.pages = append(a.pages, make([]T, pageLen))
	case a.len < pageLen && a.len == len(a.pages[0]):
		a.pages[0] = append(make([]T, 0, 2*a.len), a.pages[0]...)[:2*a.len]
	}
	*a.At(a.len) = v
	a.len++
}

// Pop removes and returns the last element. The array must not be empty.
func (a *Array[T]) Pop() T {
	a.len--
	last := a.At(a.len)
	v := *last
	*last = *new(T)
	// One empty page stays, so that a Push and a Pop at a page's edge do not allocate each time.
	if n := len(a.pages); a.len <= (n-2)*pageLen {
		a.pages[n-1], a.pages = nil, a.pages[:n-1]
	}
	return v
}
