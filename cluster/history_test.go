package cluster

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

var historySeeds = flag.Int("histories", 20, "how many seeded histories to check")

// An event is one operation of a history. A value is the number of the event that made it.
type event struct {
	op         string // "read", "load", "put" or "delete"
	node, key  string
	start, end int64 // in the order of the whole history
	at         time.Time
	failed     bool
	value      int  // of a read
	ownerless  bool // the read shared a load that was stored nowhere
}

type history struct {
	clock  atomic.Int64
	mu     sync.Mutex
	events []event
}

func (h *history) begin(op, node, key string) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.events = append(h.events, event{op: op, node: node, key: key, start: h.clock.Add(1), at: time.Now(), failed: true})
	return len(h.events) - 1
}

func (h *history) end(i int, obj coopcache.Object, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	e := &h.events[i]
	e.end, e.failed, e.ownerless = h.clock.Add(1), err != nil, obj.Tier == coopcache.TierOrigin && obj.Version == 0
	e.value, _ = strconv.Atoi(string(obj.Value))
}

// check returns the reads that break the guarantee of docs/consistency.md.
func (h *history) check() (faults []string, hits int) {
	writes := map[string][]event{}
	for _, e := range h.events {
		if (e.op == "put" || e.op == "delete") && !e.failed {
			writes[e.key] = append(writes[e.key], e)
		}
	}
	for _, read := range h.events {
		if read.op != "read" || read.failed {
			continue
		}
		source := h.events[read.value]
		if source.key != read.key || source.op != "load" && source.op != "put" {
			faults = append(faults, fmt.Sprintf("%+v returned the value of %+v", read, source))
		}
		born := source.end // a put may take effect until it returns, but a load reads as it begins
		if source.op == "load" {
			born = source.start
		}
		if born < read.start {
			hits++
		}
		if read.ownerless && read.at.Sub(source.at) < 2*time.Second {
			continue
		}
		if i := slices.IndexFunc(writes[read.key], func(w event) bool { return born < w.start && w.end < read.start }); i >= 0 {
			faults = append(faults, fmt.Sprintf("%+v\nreturned the value of %+v\nafter %+v", read, source, writes[read.key][i]))
		}
	}
	return faults, hits
}

// work reads and writes a few keys on random nodes until ctx ends.
func (h *history) work(ctx context.Context, a *array, rng *rand.Rand, writer bool) {
	for ; ctx.Err() == nil; pass(time.Duration(rng.IntN(60)) * time.Millisecond) {
		ids := a.ids()
		if len(ids) == 0 {
			continue
		}
		id, key := ids[rng.IntN(len(ids))], fmt.Sprint("k", rng.IntN(6))
		n, loadTime := a.node(id), time.Duration(rng.IntN(80))*time.Millisecond
		if n == nil {
			continue
		}
		load := func(context.Context, string) (coopcache.Object, error) {
			i := h.begin("load", id, key)
			pass(loadTime)
			return object(strconv.Itoa(i)), nil
		}
		var obj coopcache.Object
		var err error
		var i int
		switch choice := rng.IntN(6); {
		case writer && choice < 3:
			i = h.begin("put", id, key)
			err = n.Put(ctx, key, object(strconv.Itoa(i)))
		case writer:
			i = h.begin("delete", id, key)
			err = n.Delete(ctx, key)
		case choice == 0:
			i = h.begin("read", id, key)
			obj, _ = n.Get(ctx, key)
			obj, err = n.Refresh(ctx, key, obj.Version, load)
		case choice < 3:
			i = h.begin("read", id, key)
			obj, err = n.Get(ctx, key)
		default:
			i = h.begin("read", id, key)
			obj, err = n.Fetch(ctx, key, load)
		}
		h.end(i, obj, err)
		if writer {
			pass(100 * time.Millisecond)
		} else if err != nil && ctx.Err() == nil && !errors.Is(err, coopcache.ErrNotFound) && !errors.Is(err, coopcache.ErrClosed) {
			a.Errorf("a read on %s failed: %v", id, err)
		}
	}
}

// A world is one history's array, and what its faults need.
type world struct {
	*array
	rng     *rand.Rand
	wall    firewall
	members []string // the first ones
	joined  int
}

// some returns the running nodes in a random order.
func (w *world) some() []string {
	ids := w.ids()
	w.rng.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	return ids
}

// disturb causes one fault, and returns what ends it.
func (w *world) disturb(cleanStops bool) (undo func()) {
	a, rng, ids := w.array, w.rng, w.some()
	if len(ids) < 2 {
		return func() {}
	}
	id, some := ids[0], ids[:1+rng.IntN(len(ids)/2)]
	switch rng.IntN(9) {
	case 0:
		a.net.Isolate(some...)
	case 1:
		a.net.PartitionOneWay(some, ids[len(some):][:1+rng.IntN(len(ids)-len(some))])
	case 2:
		a.net.Partition(ids[:1], ids[1:2])
	case 3:
		return a.freeze(id)
	case 4:
		a.must(a.net.SetLoss(0.05, 0.05))
		return func() { a.must(a.net.SetLoss(0, 0)) }
	case 5:
		list := slices.Clone(a.list)
		for i := range list {
			list[i].Weight, list[i].Down = float64(1+rng.IntN(5)), rng.IntN(4) == 0
		}
		a.setListOf(id, list)
		return func() { a.setListOf(id, nil) }
	case 6: // it can call out, but some cannot call it
		from := ids[1:][:1+rng.IntN(len(ids)-1)]
		w.wall.set(func(caller, to string) bool { return to == id && slices.Contains(from, caller) })
		return func() { pass(3 * time.Second); w.wall.set(nil) }
	default:
		if cleanStops && rng.IntN(2) == 0 {
			a.stop(id)
		} else {
			a.kill(id)
		}
		return func() { a.start(id) }
	}
	return a.net.Heal
}

func (w *world) pause(upTo time.Duration) { pass(time.Duration(w.rng.Int64N(int64(upTo)))) }

// twoAtATime overlaps faults of every kind.
func (w *world) twoAtATime(cleanStops bool) {
	undo := w.disturb(cleanStops)
	w.pause(3 * time.Second)
	undoSecond := w.disturb(false)
	w.pause(4 * time.Second)
	undoSecond()
	undo()
}

// killMost kills most members or all, one after another, and starts them in another order.
func (w *world) killMost() {
	ids := slices.DeleteFunc(w.some(), func(id string) bool { return id == "client" })
	ids = ids[:len(ids)-w.rng.IntN(len(ids)/2+1)]
	for i, id := range ids {
		if w.kill(id); i == 0 {
			w.pause(6 * time.Second)
		}
	}
	w.pause(2 * time.Second)
	for _, i := range w.rng.Perm(len(ids)) {
		w.start(ids[i])
		w.pause(time.Second)
	}
}

// replace cuts members off one at a time, and has a new ID join for each. The old ones keep
// running and meet each other, and the client, with their old list. Then they crash.
func (w *world) replace(cleanStops bool) {
	list := w.list
	var gone []string
	w.setListOf("client", list)
	for _, id := range w.some() {
		if id == "client" || len(gone) > len(w.members)/2 {
			continue
		}
		gone = append(gone, id)
		w.setListOf(id, w.list)
		w.net.Heal()
		w.net.Isolate(gone...)
		w.joined++
		w.join(fmt.Sprint("new", w.joined))
		pass(6 * time.Second)
	}
	w.net.Heal()
	w.net.Isolate(append(gone, "client")...)
	w.pause(8 * time.Second)
	for _, id := range gone {
		w.kill(id)
	}
	w.net.Heal()
	w.setListOf("client", nil)
	w.twoAtATime(cleanStops)
}

// An outcome is what a history has shown.
type outcome struct {
	faults                      []string
	hits, prefetchHits, retired int
}

// runHistory works an array under faults, with clocks hours apart. Of every three
// seeds one has its members' journals on disk and kills most of them, and one replaces members.
func runHistory(t *testing.T, seed uint64, plant func(*Config)) (o outcome) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{rng: rand.New(rand.NewPCG(seed, 0))}
		size, replacing, onDisk := []int{3, 4, 5, 9}[seed%4], seed%3 == 1, seed%3 == 0 || seed%5 == 1
		quorum := QuorumMajority
		if size%2 == 1 && seed%8 < 4 && !replacing { // with no goodbyes or joins these cannot split evenly
			quorum = QuorumHalf
		}
		if replacing {
			size = min(size, 5)
		}
		journalBytes := []int64{0, 0, 4000}[w.rng.IntN(3)]
		stores, disks := map[string]*store.Memory{}, new(drives)
		tune := func(c *Config) {
			id := c.Transport.Addr()
			skewBy(time.Duration(w.rng.IntN(7)-3) * time.Hour)(c)
			if c.Client = id == "client"; onDisk {
				disks.tune(c)
			} else if !c.Client {
				if stores[id] == nil {
					stores[id], _ = store.NewMemory(store.Config{})
				}
				c.Store, c.Grouped = stores[id], oneCluster{stores[id], func() { pass(30 * time.Millisecond) }}
			}
			c.Quorum, c.MaxJournalBytes, c.LogInterval, c.MaxHotBytes = quorum, journalBytes, 100*time.Millisecond, 0
			if w.wall.tune(c); plant != nil {
				plant(c)
			}
		}
		w.array = newArray(t, transport.NetworkConfig{Seed: seed + 1, Delay: time.Millisecond, Jitter: 40 * time.Millisecond}, size, tune)
		defer w.close()
		w.members = w.ids()
		w.start("client")

		var h history
		var workers sync.WaitGroup
		ctx, stop := context.WithCancel(t.Context())
		for i := range uint64(10) {
			workers.Go(func() { h.work(ctx, w.array, rand.New(rand.NewPCG(seed, i+1)), i < 3) })
		}
		for i := range 5 {
			switch {
			case replacing && i == 1:
				pass(5 * time.Second)
				w.replace(true)
			case replacing && i > 2:
			case onDisk && i%2 == 0:
				w.killMost()
			default:
				w.twoAtATime(quorum == QuorumMajority)
			}
			w.pause(3 * time.Second)
		}
		stop()
		workers.Wait()
		o.faults, o.hits = h.check()
		o.prefetchHits, o.retired = int(w.sum(func(s Stats) int64 { return s.PrefetchHits })), len(w.node("client").Retired())
	})
	return o
}

func TestNoReadReturnsAnOlderValueUnderFaults(t *testing.T) {
	seeds := *historySeeds
	if testing.Short() {
		seeds = 3
	}
	var total outcome
	for seed := range uint64(seeds) {
		o := runHistory(t, seed, nil)
		total.hits, total.prefetchHits, total.retired = total.hits+o.hits, total.prefetchHits+o.prefetchHits, total.retired+o.retired
		if len(o.faults) > 0 {
			t.Errorf("seed %d: %d stale reads, the first:\n%s", seed, len(o.faults), o.faults[0])
		}
	}
	t.Logf("%d reads of an existing value were checked, at least %d of them prefetched; %d members were retired", total.hits, total.prefetchHits, total.retired)
	if total.hits < 200*seeds || total.prefetchHits < seeds/2 || total.retired < seeds/4 {
		t.Error("that is too few to show anything")
	}
}
