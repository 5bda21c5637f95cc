package backupicp

import (
	"container/list"
	"context"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
)

// jobOverhead is what a job counts against the queue's bound beside its key and value.
const jobOverhead = 256

// A job is a Store or a Delete on its way to the stations.
type job struct {
	backup
	op    Op
	key   string           // of a Store
	obj   coopcache.Object // of a Store
	place *list.Element    // nil once Work has taken it
}

func (j *job) size() int64 { return jobOverhead + int64(len(j.key)+len(j.obj.Value)) }

// A queue holds jobs in order. They count against its bound until they are finished.
type queue struct {
	waiting         list.List
	stores          map[string]*job // each key's current Store, waiting or being sent
	jobs            int64
	bytes, maxBytes int64
}

func (q *queue) push(j *job) (fits bool) {
	if j.size() > q.maxBytes-q.bytes {
		return false
	}
	q.jobs++
	q.bytes += j.size()
	j.place = q.waiting.PushBack(j)
	if j.op == OpStore {
		q.stores[j.key] = j
	}
	return true
}

func (q *queue) pop() *job {
	if q.waiting.Len() == 0 {
		return nil
	}
	j := q.waiting.Remove(q.waiting.Front()).(*job)
	j.place = nil
	return j
}

// finish reports whether j was still its key's current Store.
func (q *queue) finish(j *job) (current bool) {
	q.jobs--
	q.bytes -= j.size()
	if current = q.stores[j.key] == j; current {
		delete(q.stores, j.key)
	}
	return current
}

// cancel withdraws a key's Store. One that is being sent finishes as outdated.
func (q *queue) cancel(key string) {
	if j := q.stores[key]; j != nil && j.place != nil {
		q.waiting.Remove(j.place)
		q.finish(j)
	}
	delete(q.stores, key)
}

// enqueue runs under the tier's lock.
func (t *Tier) enqueue(j *job) {
	switch {
	case t.queue.push(j):
		t.wake.Raise()
	case j.op == OpStore:
		t.stats.StoresDropped++
	default:
		t.stats.DeletesDropped++
	}
}

// Work sends one queued Store or Delete, and reports whether there was one.
func (t *Tier) Work(ctx context.Context) bool {
	t.mu.Lock()
	j := t.queue.pop()
	t.mu.Unlock()
	if j == nil {
		return false
	}
	sent := t.send(ctx, j)

	t.mu.Lock()
	defer t.mu.Unlock()
	switch current := t.queue.finish(j); {
	case j.op == OpDelete && sent:
		t.stats.Deletes++
	case j.op == OpDelete:
		t.stats.DeletesDropped++
	case !sent:
		t.stats.StoreErrors++
	case current:
		t.stats.Stores++
		t.index.set(t.sealer.digest(j.key), j.backup)
	default: // deleted or replaced on the way
		t.stats.Stores++
		t.enqueue(&job{op: OpDelete, backup: j.backup})
	}
	return true
}

// send gives a job to the object's home, or to the next in line if the home does not take it.
func (t *Tier) send(ctx context.Context, j *job) bool {
	req := Message{Op: j.op, Name: t.sealer.name(j.serial), Expires: j.obj.Expires}
	route, err := t.route(ctx, req.Name)
	if err != nil {
		return false
	}
	if j.op == OpStore {
		req.Value = t.sealer.seal(j.serial, j.key, j.obj)
	}
	for _, station := range append([]dht.Peer{route.Home}, route.Replicas...) {
		if _, err := t.caller.call(ctx, station, req); err == nil {
			return true
		}
	}
	return false
}
