package typed_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
	"github.com/coopcache/coopcache/typed"
)

var historySeeds = flag.Int("histories", 8, "how many seeded histories to check")

const vouchTime = 2 * time.Second // the array's default

// An event is one operation on one key, or a Clear. A value is the number of the event that made it.
type event struct {
	op         string // "read", "load", "put", "delete" or "clear"
	node, key  string
	start, end int // in the order of the whole history
	at         time.Time
	ok         bool
	value      int  // of a read
	ownerless  bool // during the read its node loaded with no owner
}

type member struct {
	node   *cluster.Node
	values *typed.Cache[int]
}

// A history is an array under faults, and all that its callers did.
type history struct {
	*testing.T
	net    *transport.Network
	ids    []string
	stores map[string]*store.Memory // they outlive restarts
	wrap   func(*cluster.Node) coopcache.Cache

	mu      sync.Mutex
	members map[string]member
	lists   map[string]cluster.Static // of the nodes that disagree
	events  []event
	clock   int
}

func (h *history) locked(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.clock++
	f()
}

func (h *history) begin(op, node, key string) (i int) {
	h.locked(func() {
		i, h.events = len(h.events), append(h.events, event{op: op, node: node, key: key, start: h.clock, at: time.Now()})
	})
	return i
}

func (h *history) end(i int, ok bool, value int, ownerless bool) {
	h.locked(func() { e := &h.events[i]; e.end, e.ok, e.value, e.ownerless = h.clock, ok, value, ownerless })
}

func (h *history) start(id string) {
	cfg := cluster.Config{Client: id == "client", Quorum: cluster.QuorumMajority, LogInterval: 100 * time.Millisecond}
	cfg.Members = cluster.MembershipFunc(func(context.Context) (list []coopcache.Member, _ error) {
		if h.locked(func() { list = h.lists[id] }); list == nil {
			list = cluster.Addrs(h.ids...)
		}
		return list, nil
	})
	if !cfg.Client {
		cfg.Store = h.stores[id]
	}
	node := newNode(h, h.net, id, cfg)
	var loads atomic.Int64
	values := open(h, typed.Config[int]{
		Cache: h.wrap(node), Name: "n", TTL: 3 * time.Second, RefreshAfter: 500 * time.Millisecond, StaleIfError: time.Minute,
		LoadMany: func(_ context.Context, keys []string) (map[string]int, error) {
			found, n := map[string]int{}, loads.Add(1)
			for _, key := range keys {
				found[key] = h.begin("load", id, key)
			}
			if pass(time.Duration(n*37%80) * time.Millisecond); n%10 == 0 {
				return nil, errDown
			}
			return found, nil
		},
	})
	h.locked(func() { h.members[id] = member{node, values} })
}

func (h *history) crash(id string) {
	h.net.Crash(id)
	var m member
	h.locked(func() { m = h.members[id] })
	_ = errors.Join(m.node.Close(), m.values.Close()) // its goodbye reaches no one
}

// disturb causes one fault, and returns what ends it.
func (h *history) disturb(rng *rand.Rand, id, other string) (undo func()) {
	switch rng.IntN(7) {
	case 0:
		h.net.Isolate(id)
	case 1:
		h.net.PartitionOneWay([]string{id}, []string{other})
	case 2:
		h.net.Partition([]string{id}, []string{other})
	case 3:
		h.net.Freeze(id)
		return func() { h.net.Thaw(id) }
	case 4:
		must(h, h.net.SetLoss(0.05, 0.05))
		return func() { must(h, h.net.SetLoss(0, 0)) }
	case 5:
		list := cluster.Addrs(h.ids...)
		for i := range list {
			list[i].Weight, list[i].Down = float64(1+rng.IntN(5)), rng.IntN(4) == 0
		}
		h.locked(func() { h.lists[id] = list })
		return func() { h.locked(func() { delete(h.lists, id) }) }
	default:
		h.crash(id)
		return func() { h.start(id) }
	}
	return h.net.Heal
}

func (h *history) work(ctx context.Context, rng *rand.Rand, writer bool) {
	nodes, all := append(slices.Clone(h.ids), "client"), numbered("k", 6)
	for ; ctx.Err() == nil; pass(time.Duration(rng.IntN(80)) * time.Millisecond) {
		var m member
		id := nodes[rng.IntN(len(nodes))]
		h.locked(func() { m = h.members[id] })
		rng.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
		if !writer {
			h.read(ctx, id, m, all[:1+rng.IntN(4)])
			continue
		}
		op := []string{"put", "put", "delete", "delete", "clear"}[rng.IntN(5)]
		i := h.begin(op, id, all[0])
		var err error
		switch op {
		case "put":
			err = m.values.Put(ctx, all[0], i)
		case "delete":
			err = m.values.Delete(ctx, all[0])
		default:
			err = m.values.Clear(ctx)
		}
		h.end(i, err == nil, 0, false)
		pass(200 * time.Millisecond)
	}
}

func (h *history) read(ctx context.Context, id string, m member, keys []string) {
	var events []int
	for _, key := range keys {
		events = append(events, h.begin("read", id, key))
	}
	before, found := m.node.Stats().Ownerless, map[string]int{}
	var err error
	if len(keys) > 1 {
		found, err = m.values.GetMany(ctx, keys)
	} else if found[keys[0]], err = m.values.Get(ctx, keys[0]); err != nil {
		clear(found)
	}
	ownerless := m.node.Stats().Ownerless > before
	for i, key := range keys {
		value, ok := found[key]
		h.end(events[i], ok, value, ownerless)
	}
	if err == nil && len(found) < len(keys) || err != nil && ctx.Err() == nil && !errors.Is(err, coopcache.ErrClosed) && !strings.Contains(err.Error(), errDown.Error()) {
		h.Errorf("a read on %s got %v, %v", id, found, err)
	}
}

// check returns the reads that break the guarantee of docs/consistency.md.
func (h *history) check() (faults []string, hits int) {
	writes := slices.DeleteFunc(slices.Clone(h.events), func(e event) bool { return !e.ok || e.op == "read" })
	for _, read := range h.events {
		if read.op != "read" || !read.ok {
			continue
		}
		source := h.events[read.value]
		born := source.end // a put may take effect until it returns, but a load reads as it begins
		if source.op == "load" {
			born = source.start
		}
		if born < read.start {
			hits++
		}
		outdates := func(w event) bool {
			return (w.op == "clear" || w.key == read.key) && born < w.start && w.end < read.start
		}
		switch i := slices.IndexFunc(writes, outdates); {
		case source.key != read.key || source.op != "load" && source.op != "put":
			faults = append(faults, fmt.Sprintf("%+v returned the value of %+v", read, source))
		case read.ownerless && source.op == "load" && source.node == read.node && read.at.Sub(source.at) < vouchTime:
		case i >= 0:
			faults = append(faults, fmt.Sprintf("%+v\nreturned the value of %+v\nafter %+v", read, source, writes[i]))
		}
	}
	return faults, hits
}

func runHistory(t *testing.T, seed uint64, wrap func(*cluster.Node) coopcache.Cache) (faults []string, hits int) {
	synctest.Test(t, func(t *testing.T) {
		net, err := transport.NewNetwork(transport.NetworkConfig{Seed: seed + 1, Delay: time.Millisecond, Jitter: 40 * time.Millisecond})
		must(t, err)
		defer net.Close()
		h := &history{
			T: t, net: net, ids: numbered("m", 3+int(seed%3)), wrap: wrap,
			stores: map[string]*store.Memory{}, members: map[string]member{}, lists: map[string]cluster.Static{},
		}
		nodes := append(slices.Clone(h.ids), "client")
		for _, id := range nodes {
			h.stores[id] = newMemory(t)
			h.start(id)
		}
		pass(3 * time.Second)

		var workers sync.WaitGroup
		ctx, stop := context.WithCancel(t.Context())
		for i := range uint64(10) {
			workers.Go(func() { h.work(ctx, rand.New(rand.NewPCG(seed, i+1)), i < 2) })
		}
		rng := rand.New(rand.NewPCG(seed, 0))
		for range 5 {
			rng.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
			undo := h.disturb(rng, nodes[0], nodes[2])
			pass(time.Duration(rng.IntN(3000)) * time.Millisecond)
			undoSecond := h.disturb(rng, nodes[1], nodes[2])
			pass(time.Duration(rng.IntN(4000)) * time.Millisecond)
			undoSecond()
			undo()
			pass(time.Duration(rng.IntN(3000)) * time.Millisecond)
		}
		stop()
		workers.Wait()
		for _, id := range nodes {
			h.crash(id)
		}
		faults, hits = h.check()
	})
	return faults, hits
}

func TestNoReadReturnsAValueOlderThanAPutDeleteOrClear(t *testing.T) {
	seeds, total := *historySeeds, 0
	if testing.Short() {
		seeds = 2
	}
	for seed := range uint64(seeds) {
		faults, hits := runHistory(t, seed, func(n *cluster.Node) coopcache.Cache {
			if seed%4 == 3 {
				return plain{n}
			}
			return n
		})
		if total += hits; len(faults) > 0 {
			t.Errorf("seed %d: %d stale reads, the first:\n%s", seed, len(faults), faults[0])
		}
	}
	if t.Logf("%d reads of an existing value were checked", total); total < 200*seeds {
		t.Error("that is too few to show anything")
	}
}

// A lateGeneration goes on giving a generation for a moment after it has been cleared.
type lateGeneration struct {
	*cluster.Node
	kept *store.Memory
}

func (l lateGeneration) Fetch(ctx context.Context, key string, load coopcache.Loader) (coopcache.Object, error) {
	if key[0] != 0 {
		return l.Node.Fetch(ctx, key, load)
	}
	return l.kept.Fetch(ctx, key, func(ctx context.Context, key string) (coopcache.Object, error) {
		obj, err := l.Node.Fetch(ctx, key, load)
		obj.Expires = time.Now().Add(300 * time.Millisecond)
		return obj, err
	})
}

// A fixedGeneration comes back the same after a Clear, as a counter would that was lost.
type fixedGeneration struct{ *cluster.Node }

func (f fixedGeneration) Fetch(ctx context.Context, key string, load coopcache.Loader) (coopcache.Object, error) {
	if key[0] == 0 {
		load = func(context.Context, string) (coopcache.Object, error) {
			return coopcache.Object{Value: make([]byte, 8)}, nil
		}
	}
	return f.Node.Fetch(ctx, key, load)
}

func TestCheckerCatchesPlantedFaults(t *testing.T) {
	for name, wrap := range map[string]func(*cluster.Node) coopcache.Cache{
		"a node is late to see a Clear": func(n *cluster.Node) coopcache.Cache {
			kept, _ := store.NewMemory(store.Config{})
			return lateGeneration{n, kept}
		},
		"a generation is used again": func(n *cluster.Node) coopcache.Cache { return fixedGeneration{n} },
	} {
		if faults, _ := runHistory(t, 0, wrap); len(faults) == 0 {
			t.Errorf("not caught: %s", name)
		}
	}
}
