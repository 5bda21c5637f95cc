package main

import (
	"cmp"

	"github.com/coopcache/coopcache/store/policy"
)

// SLRU is segmented LRU. An entry starts on probation, and a hit makes it
// protected. Victims come from probation, so a scan cannot flush what is popular.
func SLRU(capacity int64) policy.Policy {
	return &slru{limit: capacity - capacity/5, queueOf: map[*policy.Entry]*policy.Queue{}}
}

type slru struct {
	probation, protected policy.Queue
	limit                int64 // on the protected bytes
	queueOf              map[*policy.Entry]*policy.Queue
}

func (p *slru) Add(e *policy.Entry) { p.push(&p.probation, e) }

func (p *slru) Hit(e *policy.Entry) {
	p.Remove(e)
	p.push(&p.protected, e)
	for p.protected.Bytes() > p.limit {
		p.push(&p.probation, p.protected.Pop())
	}
}

func (p *slru) Remove(e *policy.Entry) {
	p.queueOf[e].Remove(e)
	delete(p.queueOf, e)
}

func (p *slru) Evict() *policy.Entry {
	e := cmp.Or(p.probation.Front(), p.protected.Front())
	p.Remove(e)
	return e
}

func (p *slru) push(q *policy.Queue, e *policy.Entry) {
	q.Push(e)
	p.queueOf[e] = q
}
