package store

import "github.com/coopcache/coopcache/internal/paged"

// An expiryHeap orders the entries that have an expiry time, soonest first.
type expiryHeap struct {
	entries paged.Array[*entry]
}

func (h *expiryHeap) at(i int) *entry { return *h.entries.At(i) }

// soonest returns the entry that expires first, or nil if there is none.
func (h *expiryHeap) soonest() *entry {
	if h.Len() == 0 {
		return nil
	}
	return h.at(0)
}

func (h *expiryHeap) Len() int           { return h.entries.Len() }
func (h *expiryHeap) Less(i, j int) bool { return h.at(i).expires.Before(h.at(j).expires) }

func (h *expiryHeap) Swap(i, j int) {
	a, b := h.entries.At(i), h.entries.At(j)
	*a, *b = *b, *a
	(*a).expiryIndex, (*b).expiryIndex = uint32(i), uint32(j)
}

// Push and Pop take and give any because container/heap does.
func (h *expiryHeap) Push(x any) {
	e := x.(*entry)
	e.expiryIndex = uint32(h.Len())
	h.entries.Push(e)
}

func (h *expiryHeap) Pop() any { return h.entries.Pop() }
