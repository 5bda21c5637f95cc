package policy

import "sync/atomic"

// An Entry stands for one object in a store. A policy may keep the pointer, in
// a [Queue] or as a map key, until it evicts the entry or is told to remove it.
// After that the pointer would keep the object's value alive, so remember only its key.
type Entry struct {
	Key  string // read-only
	Size int64  // what the object counts against the capacity; read-only

	// State is the policy's own, and starts at zero: a count, the queue that the
	// entry is in, or an index into a table of larger things. The store's lock
	// guards it, so ConcurrentHit must leave it alone.
	State int32

	// Uses is the policy's own too, and starts at zero. It is the place for what
	// [Concurrent.ConcurrentHit] notes: a count of reads, a mark, or a logical time.
	Uses atomic.Uint32

	prev, next *Entry
}

// maxUses is the highest count of reads that an entry keeps.
const maxUses = 3

// use counts a read, up to limit. An entry at the limit is not written to, so
// that the cores that read a hot object can share its cache line.
func (e *Entry) use(limit uint32) {
	if n := e.Uses.Load(); n < limit {
		e.Uses.CompareAndSwap(n, n+1)
	}
}

// A Queue is a list of entries that allocates nothing. An entry is in at most
// one queue at a time. The zero value is an empty queue.
type Queue struct {
	front, back *Entry
	bytes       int64
	len         int
}

// Front returns the entry that was pushed longest ago, or nil if there is none.
func (q *Queue) Front() *Entry { return q.front }

// Back returns the entry that was pushed last, or nil if there is none.
func (q *Queue) Back() *Entry { return q.back }

// Next returns the entry that was pushed after e, which must be in q, or nil if e is at the back.
func (q *Queue) Next(e *Entry) *Entry { return e.next }

// Len returns the number of entries.
func (q *Queue) Len() int { return q.len }

// Bytes returns the sum of the entries' sizes.
func (q *Queue) Bytes() int64 { return q.bytes }

// Push adds e, which must be in no queue, at the back.
func (q *Queue) Push(e *Entry) {
	if e.prev != nil || e.next != nil || q.back == e {
		panic("policy: Push of an entry that is already in a queue")
	}
	e.prev = q.back
	if q.back == nil {
		q.front = e
	} else {
		q.back.next = e
	}
	q.back = e
	q.bytes += e.Size
	q.len++
}

// Pop removes and returns the front entry, or nil if there is none.
func (q *Queue) Pop() *Entry {
	e := q.front
	if e != nil {
		q.Remove(e)
	}
	return e
}

// Remove takes e, which must be in q, out of it.
func (q *Queue) Remove(e *Entry) {
	if e.prev == nil && q.front != e || e.next == nil && q.back != e {
		panic("policy: Remove of an entry that is not in this queue")
	}
	if e.prev == nil {
		q.front = e.next
	} else {
		e.prev.next = e.next
	}
	if e.next == nil {
		q.back = e.prev
	} else {
		e.next.prev = e.prev
	}
	e.prev, e.next = nil, nil
	q.bytes -= e.Size
	q.len--
}

// maxSpared is how many entries one eviction may spare, so that it takes a
// bounded time in a store of any size. The next is evicted, read or not.
const maxSpared = 1 << 14
