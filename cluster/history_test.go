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
	"github.com/coopcache/coopcache/cluster/internal/protocol"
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

// disturb causes one fault, and returns what ends it.
func disturb(a *array, rng *rand.Rand, members []string, cleanStops bool) (undo func()) {
	ids := a.ids()
	rng.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	id, some := ids[0], ids[:1+rng.IntN(len(ids)/2)]
	switch rng.IntN(8) {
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
		list := Addrs(members...)
		for i := range list {
			list[i].Weight, list[i].Down = float64(1+rng.IntN(5)), rng.IntN(4) == 0
		}
		a.setListOf(id, list)
		return func() { a.setListOf(id, nil) }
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

// runHistory works an array under faults, two at a time, with clocks hours apart.
func runHistory(t *testing.T, seed uint64, plant func(*Config)) (faults []string, hits, prefetchHits int) {
	synctest.Test(t, func(t *testing.T) {
		rng := rand.New(rand.NewPCG(seed, 0))
		size := []int{3, 4, 5, 9}[seed%4]
		quorum := QuorumMajority
		if size%2 == 1 && seed%8 < 4 { // with no goodbyes these cannot split evenly
			quorum = QuorumHalf
		}
		journalBytes := []int64{0, 0, 4000}[rng.IntN(3)]
		stores := map[string]*store.Memory{}
		tune := func(c *Config) {
			id := c.Transport.Addr()
			c.Quorum, c.MaxJournalBytes, c.LogInterval, c.Client = quorum, journalBytes, 100*time.Millisecond, id == "client"
			skewBy(time.Duration(rng.IntN(7)-3) * time.Hour)(c)
			if !c.Client {
				if stores[id] == nil {
					stores[id], _ = store.NewMemory(store.Config{})
				}
				c.Store = stores[id]
				if seed%3 != 0 {
					c.Grouped = oneCluster{stores[id], func() { pass(30 * time.Millisecond) }}
				}
			}
			if plant != nil {
				plant(c)
			}
		}
		a := newArray(t, transport.NetworkConfig{Seed: seed + 1, Delay: time.Millisecond, Jitter: 40 * time.Millisecond}, size, tune)
		defer a.close()
		members := a.ids()
		a.start("client")

		var h history
		var workers sync.WaitGroup
		ctx, stop := context.WithCancel(t.Context())
		for i := range uint64(10) {
			workers.Go(func() { h.work(ctx, a, rand.New(rand.NewPCG(seed, i+1)), i < 3) })
		}
		for range 5 {
			undo := disturb(a, rng, members, quorum == QuorumMajority)
			pass(time.Duration(rng.IntN(3000)) * time.Millisecond)
			undoSecond := disturb(a, rng, members, false)
			pass(time.Duration(rng.IntN(4000)) * time.Millisecond)
			undoSecond()
			undo()
			pass(time.Duration(rng.IntN(3000)) * time.Millisecond)
		}
		stop()
		workers.Wait()
		faults, hits = h.check()
		prefetchHits = int(a.sum(func(s Stats) int64 { return s.PrefetchHits }))
	})
	return faults, hits, prefetchHits
}

func TestNoReadReturnsAnOlderValueUnderFaults(t *testing.T) {
	seeds, total, prefetched := *historySeeds, 0, 0
	if testing.Short() {
		seeds = 2
	}
	for seed := range uint64(seeds) {
		faults, hits, prefetchHits := runHistory(t, seed, nil)
		prefetched += prefetchHits
		if total += hits; len(faults) > 0 {
			t.Errorf("seed %d: %d stale reads, the first:\n%s", seed, len(faults), faults[0])
		}
	}
	if t.Logf("%d reads of an existing value were checked, at least %d of them prefetched", total, prefetched); total < 200*seeds || prefetched < seeds {
		t.Error("that is too few to show anything")
	}
}

// A tamperer changes the messages of a node's calls.
type tamperer struct {
	transport.Transport
	request, reply func(*protocol.Frame)
}

func changed(in transport.Message, change func(*protocol.Frame)) transport.Message {
	var f protocol.Frame
	if change == nil || f.Decode(in) != nil {
		return in
	}
	change(&f)
	return f.Encode()
}

func (t tamperer) Call(ctx context.Context, addr string, req transport.Request) (transport.Message, error) {
	req.Message = changed(req.Message, t.request)
	reply, err := t.Transport.Call(ctx, addr, req)
	return changed(reply, t.reply), err
}

// markForger makes each object of a cluster claim to follow its key's last writes.
func markForger() tamperer {
	var mu sync.Mutex
	last := map[string][]uint64{}
	return tamperer{request: func(m *protocol.Frame) {
		mu.Lock()
		defer mu.Unlock()
		if m.Kind == protocol.OpInvalidate && !slices.Contains(last[m.Writes[0].Key], m.Writes[0].ID) {
			ids := append(last[m.Writes[0].Key], m.Writes[0].ID)
			last[m.Writes[0].Key] = ids[max(0, len(ids)-64):]
		}
	}, reply: func(m *protocol.Frame) {
		mu.Lock()
		defer mu.Unlock()
		for i, r := range m.Relatives {
			m.Relatives[i].Mark = slices.Clone(last[r.Key])
		}
	}}
}

func TestCheckerCatchesPlantedFaults(t *testing.T) {
	if testing.Short() {
		t.Skip("runs many histories")
	}
	for name, fault := range map[string]tamperer{
		"a member does not catch up":    {reply: func(m *protocol.Frame) { m.Writes = nil }},
		"witnesses hide their readers":  {reply: func(m *protocol.Frame) { m.Readers = nil }},
		"a copy in flight is let in":    {request: func(m *protocol.Frame) { m.Age += time.Hour }},
		"a silent node is not outlived": {request: func(m *protocol.Frame) { m.Span = min(m.Span, 1) }},
		"a cluster in flight is let in": markForger(),
	} {
		caught := false
		for seed := uint64(0); seed < 40 && !caught; seed++ {
			faults, _, _ := runHistory(t, seed, func(c *Config) { c.Transport = tamperer{c.Transport, fault.request, fault.reply} })
			caught = len(faults) > 0
		}
		if !caught {
			t.Errorf("not caught: %s", name)
		}
	}
}
