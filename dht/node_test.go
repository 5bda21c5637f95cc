package dht

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

// timed returns the modelled time and the result of a lookup on a sequential network.
func timed(r *ring, f finder, key ID) (time.Duration, Route, error) {
	var watch transport.Stopwatch
	route, err := f.Lookup(transport.WithStopwatch(r.ctx, &watch), key, 2)
	return watch.Elapsed(), route, err
}

func (r *ring) node(p Peer) *Node {
	return r.nodes[slices.IndexFunc(r.nodes, func(n *Node) bool { return n.self == p })]
}

func TestReplicasAreTheNextClosestAndTheHomesNeighbors(t *testing.T) {
	for _, size := range []int{1, 3, 100} {
		r := newRing(t, 1, size)
		client, peers := r.client(r.pick().self.Addr), r.peers()
		for i := range 100 {
			key, count := r.key(), i%9
			want := closest(peers, key, count+1)
			for _, asker := range []finder{r.pick(), client} {
				route, err := asker.Lookup(r.ctx, key, count)
				if err != nil || route.Home != want[0] || !slices.Equal(route.Replicas, want[1:]) {
					t.Fatalf("Lookup = %v, %v; want %v", route, err, want)
				}
			}
			if got := r.node(want[0]).Neighbors(key, count); !slices.Equal(got, want[1:]) {
				t.Fatalf("Neighbors = %v, want %v", got, want[1:])
			}
		}
		for count, want := range map[int]int{-1: 0, math.MaxInt: min(size-1, defaultLeafSize)} {
			if route, err := client.Lookup(r.ctx, r.key(), count); err != nil || len(route.Replicas) != want {
				t.Errorf("asked for %d replicas, got %d, %v; want %d", count, len(route.Replicas), err, want)
			}
		}
	}
}

func TestNoLookupFailsRightAfterTwoOfEightCrash(t *testing.T) {
	eachSeed(t, 30, func(t *testing.T, seed uint64) {
		r := newRing(t, seed, 8)
		client := r.client(r.addrs()[:3]...)
		r.crash(r.pick())
		r.crash(r.pick())
		r.checkClient(client, 100)
		r.checkLookups(100)
	})
}

func TestFrozenHopCostsOneTimeoutAndNobodyElseIsBlamed(t *testing.T) {
	eachSeed(t, 10, func(t *testing.T, seed uint64) {
		r := newRing(t, seed, 100)
		frozen := r.pick()
		r.freeze(frozen)
		node, client := r.pick(), r.client(r.pick().self.Addr)
		want := closest(r.peers(), frozen.self.ID, 3)
		for _, asker := range []finder{node, client} {
			for _, cost := range []time.Duration{defaultTimeout, 0, 0} {
				took, route, err := timed(r, asker, frozen.self.ID)
				if err != nil || took != cost || route.Home != want[0] || !slices.Equal(route.Replicas, want[1:]) {
					t.Fatalf("Lookup = %v, %v in %v; want %v in %v", route, err, took, want, cost)
				}
			}
		}
		if n, c := node.Stats().Absent, client.Stats().Absent; n != 1 || c != 1 {
			t.Errorf("the node takes %d peers for absent and the client %d, want 1 each", n, c)
		}

		r.net.Thaw(frozen.self.Addr)
		node.Step(r.ctx)
		client.Step(r.ctx)
		for _, asker := range []finder{node, client} {
			if _, route, err := timed(r, asker, frozen.self.ID); err != nil || route.Home != frozen.self {
				t.Errorf("after the thaw, Lookup = %v, %v", route, err)
			}
		}
	})
}

func TestLookupGivesUpAfterFourTimeouts(t *testing.T) {
	r := newRing(t, 1, 40)
	asker := r.pick()
	for _, n := range slices.Clone(r.nodes) {
		if n != asker {
			r.freeze(n)
		}
	}
	far := asker.self.ID
	far[0] ^= 0x80
	if took, _, err := timed(r, asker, far); !errors.Is(err, ErrUnavailable) || took != 4*defaultTimeout {
		t.Errorf("Lookup = %v in %v, want ErrUnavailable in %v", err, took, 4*defaultTimeout)
	}
}

func TestImpatientCallerBlamesNobodyButTheNextStepLooks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := jittery(t, 1)
		r.grow(20)
		asker := r.pick()
		frozen := asker.table.leaves.peers[4]
		r.net.Freeze(frozen.Addr)
		ctx, cancel := context.WithTimeout(r.ctx, defaultTimeout/10)
		defer cancel()
		if _, err := asker.Lookup(ctx, frozen.ID, 0); !errors.Is(err, context.DeadlineExceeded) || !asker.table.has(frozen) {
			t.Fatalf("Lookup = %v, and the peer is kept: %v", err, asker.table.has(frozen))
		}
		asker.Step(r.ctx)
		if asker.table.has(frozen) {
			t.Error("the step kept the frozen peer")
		}
	})
}

func TestSuspectLeavesAPeerOutUntilItAnswers(t *testing.T) {
	r := newRing(t, 1, 8)
	n, suspect := r.nodes[0], r.nodes[1].self
	client := r.client(n.self.Addr)
	for _, out := range []bool{true, false} {
		if out {
			n.Suspect(suspect.Addr)
			client.Suspect(suspect.Addr)
		} else {
			n.Step(r.ctx)
			client.Step(r.ctx)
		}
		if slices.Contains(n.Neighbors(suspect.ID, 8), suspect) == out {
			t.Errorf("suspected: %v, but Neighbors = %v", out, n.Neighbors(suspect.ID, 8))
		}
		for _, asker := range []finder{n, client} {
			if route, err := asker.Lookup(r.ctx, suspect.ID, 0); err != nil || (route.Home == suspect) == out {
				t.Errorf("suspected: %v, but Lookup = %v, %v", out, route, err)
			}
		}
	}
}

func TestDistanceChoosesNearerPeersAndTheSameHomes(t *testing.T) {
	long(t)
	distance := func(p Peer) float64 { return float64(p.ID[9]) }
	mean := func(hook func(Peer) float64) float64 {
		r := newRing(t, 1, 0)
		r.base.Distance = hook
		r.grow(200)
		r.checkLookups(200)
		var sum, count float64
		for _, n := range r.nodes {
			for p := range n.table.cells(0) {
				sum, count = sum+distance(*p), count+1
			}
		}
		return sum / count
	}
	if with, without := mean(distance), mean(nil); with > without*2/3 {
		t.Errorf("the mean distance to a cell is %.0f with the hook and %.0f without", with, without)
	}
}

func TestStepMakesFewCallsWhenNothingIsWrong(t *testing.T) {
	long(t)
	const size, steps = 40, 2 * auditPeriod
	r := newRing(t, 1, size)
	before := r.net.Stats().Messages
	r.step(steps)
	if calls := float64(r.net.Stats().Messages-before) / 2 / size / steps; calls > 3.3 {
		t.Errorf("a step makes %.2f calls, want 3 and a share of the audits", calls)
	}
}

func TestSameSeedSendsTheSameMessages(t *testing.T) {
	transcript := func() (log []string) {
		r := ringOn(t, transport.NetworkConfig{Sequential: true, Seed: 7, OnMessage: func(e transport.Event) {
			log = append(log, e.From+e.To)
		}})
		r.grow(25)
		client := r.client(r.addrs()[:2]...)
		must(t, r.net.SetLoss(0.05, 0.05))
		for range 5 {
			r.crash(r.pick())
			r.step(2)
			client.Step(r.ctx)
			route, err := client.Lookup(r.ctx, r.key(), 2)
			log = append(log, fmt.Sprint(route, err))
		}
		return log
	}
	if a, b := transcript(), transcript(); !slices.Equal(a, b) {
		t.Errorf("two runs differ, with %d and %d messages", len(a), len(b))
	}
}

func TestClosedNodeIsRoutedRoundAndFreesItsService(t *testing.T) {
	r := newRing(t, 1, 8)
	n := r.pick()
	r.drop(n)
	must(t, n.Close())
	_, lookupErr := n.Lookup(r.ctx, r.key(), 0)
	for _, err := range []error{lookupErr, n.Join(r.ctx)} {
		if !errors.Is(err, coopcache.ErrClosed) {
			t.Errorf("a call after Close = %v, want ErrClosed", err)
		}
	}
	r.checkLookups(50)

	next, err := New(Config{Transport: n.transport, SeedAddrs: r.addrs(), Manual: true})
	must(t, err)
	must(t, n.Close()) // a second Close must not remove the new node's handler
	must(t, next.Join(r.ctx))
	r.nodes = append(r.nodes, next)
	r.checkLookups(50)
	if _, err := New(Config{Transport: n.transport}); err == nil {
		t.Error("New took a transport that already has a node")
	}
}

func TestBadConfigNamesTheField(t *testing.T) {
	tr := newRing(t, 1, 0).listen("node")
	node := func(cfg Config) error { _, err := New(cfg); return err }
	client := func(cfg ClientConfig) error { _, err := NewClient(cfg); return err }
	for want, err := range map[string]error{
		"Transport is nil":             node(Config{}),
		"LeafSize is 3":                node(Config{Transport: tr, LeafSize: 3}),
		"LeafSize is -2":               node(Config{Transport: tr, LeafSize: -2}),
		"LeafSize is 66":               node(Config{Transport: tr, LeafSize: 66}),
		"Timeout is -1s":               node(Config{Transport: tr, Timeout: -time.Second}),
		`SeedAddrs has the address ""`: node(Config{Transport: tr, SeedAddrs: []string{""}}),
		"SeedAddrs has 257":            node(Config{Transport: tr, SeedAddrs: make([]string, 257)}),
		"Interval is -1s":              client(ClientConfig{Transport: tr, Interval: -time.Second}),
		"Entries is empty":             client(ClientConfig{Transport: tr}),
		"of 301 bytes":                 client(ClientConfig{Transport: tr, Entries: []string{strings.Repeat("x", 301)}}),
	} {
		if !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want ErrConfig with %q", err, want)
		}
	}
}
