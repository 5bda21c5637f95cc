package sim

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/coopcache/coopcache/internal/vclock"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
	"github.com/coopcache/coopcache/transport"
)

// A world is what the nodes of one run live in. A scheme builds on it.
type world struct {
	cfg      Config
	workload *Workload
	clock    *vclock.Clock
	network  *transport.Network
	rand     *rand.Rand
	logger   *slog.Logger // discards: faults are scripted, so they are no news
	oracle   *oracle      // set if the policy is Belady
	topology topology

	nodes  []*node
	byName map[string]*node
	byRole map[string]int
	down   []*node // longest down first
	steps  scheduler

	asked   *node   // took the latest request
	touched []*node // since the last flush

	use       NetworkUse
	calls     int64 // so far
	diskReads int64 // so far
	counters  map[string]int64
}

func newWorld(ctx context.Context, workload *Workload, cfg Config) (*world, error) {
	cfg.MaxBytes = workload.summary.shrink(cfg.MaxBytes)
	w := &world{
		cfg:      cfg,
		workload: workload,
		clock:    vclock.New(time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC)),
		rand:     rand.New(rand.NewPCG(cfg.Seed, 0x73696d)),
		logger:   slog.New(slog.DiscardHandler),
		byName:   map[string]*node{},
		byRole:   map[string]int{},
		counters: map[string]int64{},
	}
	w.steps = scheduler{clock: w.clock, price: cfg.StepEvery}
	if isBelady(cfg.Policy) {
		nextUses, err := workload.nextUses(ctx)
		if err != nil {
			return nil, err
		}
		w.oracle = newOracle(nextUses)
	}
	network := transport.NetworkConfig{
		Sequential: true, Clock: w.clock, Seed: w.seed(), Logger: w.logger,
		Delay: cfg.Latency.Peer / 2, OnMessage: w.observe,
	}
	if rate := cfg.Latency.PeerRate; rate > 0 {
		network.ExtraDelay = func(e transport.Event) time.Duration { return transfer(messageSize(e), rate) }
	}
	var err error
	w.network, err = transport.NewNetwork(network)
	return w, err
}

func isBelady(f policy.Factory) bool {
	if f == nil {
		return false
	}
	_, is := f(1).(*belady)
	return is
}

// seed returns a seed for one part. It is never zero, which parts take for "random".
func (w *world) seed() uint64 { return w.rand.Uint64() | 1 }

// storeConfig sets up a store that weighs stubs and has the run's policy.
func (w *world) storeConfig(maxBytes int64) store.Config {
	cfg := store.Config{MaxBytes: maxBytes, Policy: w.cfg.Policy, Clock: w.clock, Size: w.size}
	if w.oracle != nil {
		cfg.Policy = func(int64) policy.Policy { return &belady{oracle: w.oracle} }
	}
	return cfg
}

func (w *world) size(_ string, value []byte) int64 { return weigh(value) + w.cfg.Overhead }

// messageSize counts the body at its full size, with whatever seals it.
func messageSize(e transport.Event) int64 {
	size := int64(len(e.Head) + len(e.Body))
	if isStub(e.Body) {
		objects := carried(e)
		size += objects.Bytes - objects.Requests*stubSize
	}
	return size
}

// carried counts the objects in a body. Only an array sends several, as a cluster.
func carried(e transport.Event) Traffic {
	t := Traffic{Requests: 1, Bytes: weigh(e.Body)}
	for rest := e.Body; e.Service == transport.ServiceArray && isStub(rest) && isStub(rest[stubSize:]); rest = rest[stubSize:] {
		t.Requests, t.Bytes = t.Requests+1, t.Bytes+weigh(rest[stubSize:])
	}
	return t
}

func (w *world) observe(e transport.Event) {
	size := messageSize(e)
	w.use.Messages++
	w.use.Bytes += size
	from := w.byName[e.From]
	from.load.SentBytes += size
	if !e.Reply {
		w.calls++
	}
	switch {
	case e.Lost:
		w.use.Lost++
	case e.Reply && len(e.Body) > 0:
		objects := carried(e)
		from.load.Served.Requests += objects.Requests
		from.load.Served.Bytes += objects.Bytes
	case !e.Reply:
		if to := w.byName[e.To]; to != nil {
			to.load.Calls++
			w.touch(to)
		}
	}
}

// touch notes that a node may have queued work.
func (w *world) touch(n *node) {
	if !n.touched && n.process != nil && n.process.flush != nil {
		n.touched = true
		w.touched = append(w.touched, n)
	}
}

// flush finishes the queued work of the touched nodes, and of those that this touches.
func (w *world) flush(ctx context.Context) {
	for i := 0; i < len(w.touched); i++ {
		n := w.touched[i]
		if n.touched = false; n.process != nil {
			n.process.flush(ctx)
		}
	}
	w.touched = w.touched[:0]
}

// someUp returns the names of up to count nodes that are up, for a newcomer to contact.
func (w *world) someUp(nodes []*node, count int) (names []string) {
	start := w.rand.IntN(max(len(nodes), 1))
	for i := 0; i < len(nodes) && len(names) < count; i++ {
		if n := nodes[(start+i)%len(nodes)]; n.process != nil {
			names = append(names, n.load.Name)
		}
	}
	return names
}

// resetTraffic forgets the messages that built the topology.
func (w *world) resetTraffic() {
	w.use = NetworkUse{}
	for _, n := range w.nodes {
		n.load = NodeLoad{Name: n.load.Name, Role: n.load.Role}
	}
}

// add makes a node that is not yet started. It is named for its role, and numbered from 1.
func (w *world) add(role string, boot bootFunc) *node {
	w.byRole[role]++
	n := &node{boot: boot, load: NodeLoad{Name: role + "-" + strconv.Itoa(w.byRole[role]), Role: role}}
	w.nodes = append(w.nodes, n)
	w.byName[n.load.Name] = n
	return n
}

// start boots a node that is down. Its name is its address.
func (w *world) start(ctx context.Context, n *node) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	if n.transport, err = w.network.Listen(n.load.Name); err == nil {
		n.process, err = n.boot(ctx, n.transport)
	}
	if err != nil {
		return fmt.Errorf("sim: starting %s: %w", n.load.Name, err)
	}
	w.steps.add(n.process)
	return nil
}

// stop ends a node that is up. What it held in memory is lost.
func (w *world) stop(ctx context.Context, n *node, graceful bool) {
	if graceful && n.process.leave != nil {
		n.process.leave(ctx)
	}
	w.network.Crash(n.load.Name)
	n.process.end(w.counters)
	n.process = nil
}

// close ends every node, and notes its last state. The network goes first, so that no node says goodbye.
func (w *world) close() {
	w.network.Close()
	for _, n := range w.nodes {
		if n.process != nil {
			n.load.Up = true
			if n.process.memory != nil {
				n.load.StoredBytes = n.process.memory.Stats().Bytes
			}
			n.process.end(w.counters)
			n.process = nil
		}
	}
}
