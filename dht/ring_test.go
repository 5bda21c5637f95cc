package dht

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/coopcache/coopcache/internal/vclock"
	"github.com/coopcache/coopcache/transport"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var quiet = slog.New(slog.DiscardHandler)

// A ring is a set of nodes on an in-memory network, stepped by the test.
type ring struct {
	tb     testing.TB
	ctx    context.Context
	net    *transport.Network
	base   Config // what every node starts from
	random *rand.Rand
	nodes  []*Node // the live ones
	named  int
}

// newRing returns size nodes on a sequential network, each of which joined through an earlier one.
func newRing(tb testing.TB, seed uint64, size int) *ring {
	r := ringOn(tb, transport.NetworkConfig{Sequential: true, Seed: seed})
	r.base.Clock = vclock.New(time.Unix(0, 0))
	r.grow(size)
	return r
}

func ringOn(tb testing.TB, cfg transport.NetworkConfig) *ring {
	net, err := transport.NewNetwork(cfg)
	must(tb, err)
	tb.Cleanup(func() { net.Close() })
	return &ring{
		tb: tb, ctx: tb.Context(), net: net,
		base:   Config{Seed: cfg.Seed, Manual: true, Logger: quiet},
		random: rand.New(rand.NewPCG(cfg.Seed, 0)),
	}
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

var seedFactor = flag.Uint64("seeds", 1, "run each membership test for this many times its usual seeds")

// eachSeed runs a test for many seeds, and for a tenth as many under -short.
func eachSeed(t *testing.T, seeds uint64, test func(t *testing.T, seed uint64)) {
	seeds *= *seedFactor
	if testing.Short() {
		seeds = max(seeds/10, 1)
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed", seed+1), func(t *testing.T) { test(t, seed+1) })
	}
}

// long skips, under -short, a test that runs on one goroutine and so has no race to find.
func long(t *testing.T) {
	if testing.Short() {
		t.Skip("a long run on one goroutine; skipped under -short")
	}
}

func (r *ring) listen(addr string) transport.Transport {
	tr, err := r.net.Listen(addr)
	must(r.tb, err)
	return tr
}

func (r *ring) newAddr() string {
	r.named++
	return fmt.Sprintf("node%d.%d", r.base.Seed, r.named)
}

// start adds a node that has not joined.
func (r *ring) start(addr string, seeds ...string) *Node { return r.startNamed("", addr, seeds...) }

func (r *ring) startNamed(name, addr string, seeds ...string) *Node {
	cfg := r.base
	cfg.Transport, cfg.Name, cfg.SeedAddrs = r.listen(addr), name, seeds
	n, err := New(cfg)
	must(r.tb, err)
	r.tb.Cleanup(func() { n.Close() })
	r.nodes = append(r.nodes, n)
	return n
}

func (r *ring) grow(count int) {
	for range count {
		var seeds []string
		if len(r.nodes) > 0 {
			seeds = []string{r.pick().self.Addr}
		}
		must(r.tb, r.start(r.newAddr(), seeds...).Join(r.ctx))
	}
}

func (r *ring) client(entries ...string) *Client {
	c, err := NewClient(ClientConfig{
		Transport: r.listen(r.newAddr()), Entries: entries,
		Clock: r.base.Clock, Seed: r.base.Seed, Manual: r.base.Manual, Logger: quiet,
	})
	must(r.tb, err)
	r.tb.Cleanup(func() { c.Close() })
	return c
}

func (r *ring) pick() *Node { return r.nodes[r.random.IntN(len(r.nodes))] }

func (r *ring) key() ID { return Hash(fmt.Sprint(r.random.Uint64())) }

func (r *ring) addrs() []string { return addrsOf(r.peers()) }

// peers returns the live nodes in order of ID.
func (r *ring) peers() []Peer {
	peers := make([]Peer, len(r.nodes))
	for i, n := range r.nodes {
		peers[i] = n.self
	}
	slices.SortFunc(peers, comparePeers)
	return peers
}

// drop takes n off the list of live nodes, and returns its address.
func (r *ring) drop(n *Node) string {
	r.nodes = slices.DeleteFunc(r.nodes, func(m *Node) bool { return m == n })
	return n.self.Addr
}

func (r *ring) crash(n *Node)  { r.net.Crash(r.drop(n)) }
func (r *ring) freeze(n *Node) { r.net.Freeze(r.drop(n)) }

func (r *ring) step(times int) {
	for range times {
		for _, i := range r.random.Perm(len(r.nodes)) {
			r.nodes[i].Step(r.ctx)
		}
	}
}

// converge steps until every leaf set is right.
func (r *ring) converge(maxSteps int) {
	r.tb.Helper()
	for steps := 0; wrongLeaves(r.nodes) != nil; steps++ {
		if steps == maxSteps {
			r.tb.Fatalf("after %d steps: %v", steps, wrongLeaves(r.nodes))
		}
		r.step(1)
	}
}

func byID(a, b *Node) int { return comparePeers(a.self, b.self) }

// wrongLeaves compares each leaf set with the nodes beside it in sorted order.
func wrongLeaves(nodes []*Node) error {
	sorted := slices.SortedFunc(slices.Values(nodes), byID)
	for i, n := range sorted {
		n.mu.Lock()
		got, half := slices.Clone(n.table.leaves.peers), n.table.leaves.size/2
		n.mu.Unlock()
		var want []Peer
		for j := 1; j < len(sorted); j++ {
			if j > half {
				j = max(j, len(sorted)-half)
			}
			want = append(want, sorted[(i+j)%len(sorted)].self)
		}
		if !n.Joined() || !slices.Equal(got, want) {
			return fmt.Errorf("%s (joined: %v) has the leaves %v, want %v", n.self.Addr, n.Joined(), addrsOf(got), addrsOf(want))
		}
	}
	return nil
}

func comparePeers(a, b Peer) int { return slices.Compare(a.ID[:], b.ID[:]) }

// closest ranks peers, which are in order of ID, with none of the package's arithmetic.
func closest(peers []Peer, key ID, count int) []Peer {
	var near []Peer
	if len(peers) <= 2*count {
		near = slices.Clone(peers)
	} else {
		at, _ := slices.BinarySearchFunc(peers, Peer{ID: key}, comparePeers)
		for i := at - count; i < at+count; i++ {
			near = append(near, peers[(i+len(peers))%len(peers)])
		}
		slices.SortFunc(near, comparePeers)
	}
	circle := new(big.Int).Lsh(big.NewInt(1), 128)
	distance := func(p Peer) *big.Int {
		d := new(big.Int).SetBytes(p.ID[:])
		d.Abs(d.Sub(d, new(big.Int).SetBytes(key[:])))
		if around := new(big.Int).Sub(circle, d); around.Cmp(d) < 0 {
			return around
		}
		return d
	}
	slices.SortStableFunc(near, func(a, b Peer) int { return distance(a).Cmp(distance(b)) })
	return near[:min(count, len(near))]
}

type finder interface {
	Lookup(ctx context.Context, id ID, replicas int) (Route, error)
}

// checkLookups looks up random keys from random nodes, and returns the mean of the hops.
func (r *ring) checkLookups(count int) float64 {
	r.tb.Helper()
	return r.checkFrom(func() finder { return r.pick() }, count)
}

func (r *ring) checkClient(c *Client, count int) {
	r.tb.Helper()
	r.checkFrom(func() finder { return c }, count)
}

func (r *ring) checkFrom(asker func() finder, count int) float64 {
	r.tb.Helper()
	peers, hops := r.peers(), 0
	for range count {
		key := r.key()
		route, err := asker().Lookup(r.ctx, key, 0)
		must(r.tb, err)
		if want := closest(peers, key, 1)[0]; route.Home != want {
			r.tb.Fatalf("the lookup of %v ended at %v, want %v", key, route.Home, want)
		}
		hops += route.Hops
	}
	return float64(hops) / float64(count)
}
