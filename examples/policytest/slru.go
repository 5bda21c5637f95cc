package main

import (
	"cmp"

	"github.com/coopcache/coopcache/store/policy"
)

// SLRU is segmented LRU. An entry starts on probation, and a hit makes it
// protected. Victims come from probation, so a scan cannot flush what is popular.
func SLRU(capacity int64) policy.Policy {
	return &slru{limit: capacity - capacity/5}
}

// An entry's State is the queue that it is in.
const probation, protected = 0, 1

type slru struct {
	queues [2]policy.Queue
	limit  int64 // on the protected bytes
}

func (p *slru) Add(e *policy.Entry) { p.push(probation, e) }

func (p *slru) Hit(e *policy.Entry) {
	p.Remove(e)
	p.push(protected, e)
	for p.queues[protected].Bytes() > p.limit {
		p.push(probation, p.queues[protected].Pop())
	}
}

func (p *slru) Remove(e *policy.Entry) { p.queues[e.State].Remove(e) }

func (p *slru) Evict() *policy.Entry {
	e := cmp.Or(p.queues[probation].Front(), p.queues[protected].Front())
	p.Remove(e)
	return e
}

func (p *slru) push(queue int32, e *policy.Entry) {
	e.State = queue
	p.queues[queue].Push(e)
}
