package p2p

import "container/list"

// recent is a bounded map that forgets what was set longest ago. It has no lock of its own.
type recent[K comparable, V any] struct {
	limit int
	index map[K]*list.Element
	order list.List // of pair, the oldest first
}

type pair[K comparable, V any] struct {
	key   K
	value V
}

func newRecent[K comparable, V any](limit int) *recent[K, V] {
	return &recent[K, V]{limit: limit, index: map[K]*list.Element{}}
}

func (r *recent[K, V]) get(key K) (value V, ok bool) {
	if e := r.index[key]; e != nil {
		return e.Value.(pair[K, V]).value, true
	}
	return value, false
}

// set returns the value that it forgot to make room, if any.
func (r *recent[K, V]) set(key K, value V) (forgotten V, full bool) {
	r.remove(key)
	if full = len(r.index) == r.limit; full {
		oldest := r.order.Front().Value.(pair[K, V])
		r.remove(oldest.key)
		forgotten = oldest.value
	}
	r.index[key] = r.order.PushBack(pair[K, V]{key, value})
	return forgotten, full
}

func (r *recent[K, V]) remove(key K) {
	if e := r.index[key]; e != nil {
		r.order.Remove(e)
		delete(r.index, key)
	}
}
