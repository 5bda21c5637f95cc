package disk

import "iter"

// An item is on up to three lists at once, each through links of its own.
const (
	partLinks = iota
	groupLinks
	unwrittenLinks
)

type links struct{ prev, next *item }

// A list holds items from oldest to newest. Its zero value uses partLinks.
type list struct {
	via         int
	front, back *item
	len         int
}

func (l *list) pushBack(it *item) {
	it.links[l.via] = links{prev: l.back}
	if l.back == nil {
		l.front = it
	} else {
		l.back.links[l.via].next = it
	}
	l.back = it
	l.len++
}

func (l *list) pushFront(it *item) {
	it.links[l.via] = links{next: l.front}
	if l.front == nil {
		l.back = it
	} else {
		l.front.links[l.via].prev = it
	}
	l.front = it
	l.len++
}

func (l *list) remove(it *item) {
	at := it.links[l.via]
	if at.prev == nil {
		l.front = at.next
	} else {
		at.prev.links[l.via].next = at.next
	}
	if at.next == nil {
		l.back = at.prev
	} else {
		at.next.links[l.via].prev = at.prev
	}
	it.links[l.via] = links{}
	l.len--
}

func (l *list) all() iter.Seq[*item] {
	return func(yield func(*item) bool) {
		for it := l.front; it != nil && yield(it); {
			it = it.links[l.via].next
		}
	}
}
