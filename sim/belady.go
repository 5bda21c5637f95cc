package sim

import (
	"container/heap"
	"context"
	"math"
	"slices"

	"github.com/coopcache/coopcache/store/policy"
)

const never = math.MaxInt64

// Belady is a [policy.Factory] for [Config.Policy] that knows the future: it
// always admits, and evicts the object whose next request is farthest away. It
// is optimal only if all objects have one size, and takes 8 bytes of memory a
// request. Outside a run it knows nothing, and evicts in no useful order.
func Belady(int64) policy.Policy { return &belady{oracle: newOracle(nil)} }

// An oracle tells a run's Belady policies when each object is next requested, by any client.
type oracle struct {
	nextUses []int64            // by request
	next     map[string]int64   // by key, for the keys requested so far
	held     map[string][]*hold // by key
}

// A hold is one entry in one store.
type hold struct {
	policy *belady
	entry  *policy.Entry
	next   int64
	index  int
}

func newOracle(nextUses []int64) *oracle {
	return &oracle{nextUses: nextUses, next: map[string]int64{}, held: map[string][]*hold{}}
}

// nextUses gives, for each request, the number of the next one for its object.
func (w *Workload) nextUses(ctx context.Context) ([]int64, error) {
	w.future.Lock()
	defer w.future.Unlock()
	if w.future.nextUses != nil {
		return w.future.nextUses, nil
	}
	next := make([]int64, 0, w.summary.Requests)
	last := make([]int64, 0, w.objects.len()) // by object
	for req, err := range w.requests(ctx) {
		if err != nil {
			return nil, err
		}
		n := int64(len(next))
		next = append(next, never)
		if req.object == len(last) {
			last = append(last, n)
		} else {
			next[last[req.object]], last[req.object] = n, n
		}
	}
	w.future.nextUses = next
	return next, nil
}

// advance notes that request n is for key. It moves the object in every store
// that holds it, since only one of them will see the request.
func (o *oracle) advance(n int64, key string) {
	o.next[key] = o.nextUses[n]
	for _, h := range o.held[key] {
		h.next = o.nextUses[n]
		heap.Fix(&h.policy.holds, h.index)
	}
}

type belady struct {
	oracle *oracle
	holds  holds
}

func (b *belady) Add(e *policy.Entry) {
	h := &hold{policy: b, entry: e, next: b.oracle.next[e.Key]}
	b.oracle.held[e.Key] = append(b.oracle.held[e.Key], h)
	heap.Push(&b.holds, h)
}

func (b *belady) Hit(*policy.Entry) {}

func (b *belady) Remove(e *policy.Entry) {
	held := b.oracle.held[e.Key]
	i := slices.IndexFunc(held, func(h *hold) bool { return h.entry == e })
	heap.Remove(&b.holds, held[i].index)
	if len(held) == 1 {
		delete(b.oracle.held, e.Key)
	} else {
		b.oracle.held[e.Key] = slices.Delete(held, i, i+1)
	}
}

func (b *belady) Evict() *policy.Entry {
	e := b.holds[0].entry
	b.Remove(e)
	return e
}

// holds is a heap with the farthest next request on top.
type holds []*hold

func (h holds) Len() int           { return len(h) }
func (h holds) Less(i, j int) bool { return h[i].next > h[j].next }

func (h holds) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

// Push and Pop take and give any because container/heap does.
func (h *holds) Push(x any) {
	x.(*hold).index = len(*h)
	*h = append(*h, x.(*hold))
}

func (h *holds) Pop() any {
	last := (*h)[len(*h)-1]
	*h = slices.Delete(*h, len(*h)-1, len(*h))
	return last
}
