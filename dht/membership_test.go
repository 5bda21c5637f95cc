package dht

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

func TestJoinsAloneBuildTheRing(t *testing.T) {
	for _, size := range []int{1, 2, 3, 8, 16, 17, 18, 40, 200} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			r := newRing(t, 1, size)
			must(t, wrongLeaves(r.nodes))
			r.checkLookups(200)
		})
	}
}

func TestMeanHopsAfterRealJoins(t *testing.T) {
	long(t)
	for _, c := range []struct {
		size  int
		limit float64
	}{{1000, 2.7}, {10_000, 3.5}} {
		r := newRing(t, 1, c.size)
		must(t, wrongLeaves(r.nodes))
		hops := r.checkLookups(20_000)
		t.Logf("%d nodes: %.2f hops", c.size, hops)
		if hops > c.limit {
			t.Errorf("%d nodes: %.2f hops, want at most %v", c.size, hops, c.limit)
		}
	}
}

func TestLookupsAreRightAtOnceAfterATenthCrash(t *testing.T) {
	long(t)
	eachSeed(t, 10, func(t *testing.T, seed uint64) {
		r := newRing(t, seed, 300)
		for range 30 {
			r.crash(r.pick())
		}
		if seed%2 == 0 { // the others repair with no lookups to tip them off
			r.checkLookups(1000)
		}
		r.converge(4)
		r.checkLookups(500)
	})
}

func TestRingRepairsAfterATenthFreeze(t *testing.T) {
	long(t)
	eachSeed(t, 5, func(t *testing.T, seed uint64) {
		r := newRing(t, seed, 200)
		all := slices.Clone(r.nodes)
		for range 20 {
			r.freeze(r.pick())
		}
		r.converge(4)
		r.checkLookups(500)

		r.nodes = all
		for _, n := range all {
			r.net.Thaw(n.self.Addr)
		}
		r.converge(4)
		r.step(1 << maxBackoffShift)
		r.checkLookups(500)
	})
}

func TestLookupsCrossSevenAdjacentCrashesWithoutRepair(t *testing.T) {
	eachSeed(t, 10, func(t *testing.T, seed uint64) {
		r := newRing(t, seed, 50)
		for _, n := range slices.SortedFunc(slices.Values(r.nodes), byID)[20:27] {
			r.crash(n)
		}
		r.checkLookups(300)
	})
}

func TestRingClosesAGapWiderThanTheLeafSet(t *testing.T) {
	eachSeed(t, 10, func(t *testing.T, seed uint64) {
		r := newRing(t, seed, 150)
		for _, n := range slices.SortedFunc(slices.Values(r.nodes), byID)[20:60] {
			r.crash(n)
		}
		r.converge(8)
		r.checkLookups(300)
	})
}

// joinAtOnce returns the errors of the nodes that did not join.
func joinAtOnce(t *testing.T, nodes []*Node) error {
	errs := make([]error, len(nodes))
	var wg sync.WaitGroup
	for i, n := range nodes {
		wg.Go(func() { errs[i] = n.Join(t.Context()) })
	}
	wg.Wait()
	return errors.Join(errs...)
}

// jittery returns an empty ring whose calls overlap. It is for a synctest bubble.
func jittery(t *testing.T, seed uint64) *ring {
	return ringOn(t, transport.NetworkConfig{Seed: seed, Delay: time.Millisecond, Jitter: 20 * time.Millisecond})
}

func TestHundredConcurrentJoinsEndInOneRing(t *testing.T) {
	eachSeed(t, 12, func(t *testing.T, seed uint64) {
		synctest.Test(t, func(t *testing.T) {
			r := jittery(t, seed)
			old := []int{1, 5, 40}[seed%3]
			r.grow(old)
			for range 100 {
				r.start(r.newAddr(), r.nodes[r.random.IntN(old)].self.Addr)
			}
			must(t, joinAtOnce(t, r.nodes[old:]))
			r.checkLookups(200)
			r.converge(2)
		})
	})
}

func TestNodesThatStartTogetherEndInOneRing(t *testing.T) {
	const size = 24
	for name, seedsOf := range map[string]func(addrs []string, i int) []string{
		"each names all":      func(addrs []string, _ int) []string { return addrs },
		"each names the next": func(addrs []string, i int) []string { return []string{addrs[(i+1)%size]} },
		"all name the first":  func(addrs []string, _ int) []string { return addrs[:1] },
		"two founders":        func(addrs []string, i int) []string { return [][]string{nil, nil, addrs[:2]}[min(i, 2)] },
	} {
		t.Run(name, func(t *testing.T) {
			eachSeed(t, 5, func(t *testing.T, seed uint64) {
				synctest.Test(t, func(t *testing.T) {
					r := jittery(t, seed)
					var addrs []string
					for range size {
						addrs = append(addrs, r.newAddr())
					}
					for i, addr := range addrs {
						r.start(addr, seedsOf(addrs, i)...)
					}
					must(t, joinAtOnce(t, r.nodes))
					r.converge(6)
					r.checkLookups(50)
				})
			})
		})
	}
}

func TestStepJoinsOnceTheSeedIsUp(t *testing.T) {
	r := newRing(t, 1, 0)
	early := r.start("early", "early", "late")
	if err := early.Join(r.ctx); !errors.Is(err, ErrUnavailable) || !strings.Contains(err.Error(), "late") {
		t.Fatalf("Join = %v, want ErrUnavailable naming the seed", err)
	}
	must(t, r.start("follower", "early").Join(r.ctx))
	r.step(100)
	must(t, r.start("late").Join(r.ctx))
	r.converge(auditPeriod + 1)
	r.checkLookups(50)
}

func TestJoiningNodeAnswersForNoKey(t *testing.T) {
	var watch func()
	r := ringOn(t, transport.NetworkConfig{Sequential: true, Seed: 1, OnMessage: func(transport.Event) {
		if f := watch; f != nil {
			watch = nil
			f()
			watch = f
		}
	}})
	r.grow(30)
	asker, joiner := r.pick(), r.start("joiner", r.pick().self.Addr)
	before, after := 0, 0
	watch = func() { // at every message of the join
		route, err := asker.Lookup(r.ctx, joiner.self.ID, 0)
		must(t, err)
		if route.Home != joiner.self {
			before++
			return
		}
		after++
		must(t, wrongLeaves(r.nodes))
	}
	must(t, joiner.Join(r.ctx))
	if before < 2*defaultLeafSize || after == 0 {
		t.Errorf("%d lookups ended at the old home and %d at the new, want the change after the leaf set's greetings", before, after)
	}
}

func TestHealedPartitionEndsInOneRing(t *testing.T) {
	long(t)
	eachSeed(t, 15, func(t *testing.T, seed uint64) {
		r := newRing(t, seed, 60)
		all := r.nodes
		if seed%2 == 0 { // an arc of the circle, rather than nodes from all over
			slices.SortFunc(all, byID)
		}
		cut := 1 + r.random.IntN(30)
		sides := [][]*Node{slices.Clone(all[:cut]), slices.Clone(all[cut:])}
		r.nodes = sides[0]
		r.net.Isolate(r.addrs()...)
		for i := range sides {
			r.nodes = sides[i]
			r.step(40)
			r.grow(5 * i) // new nodes are outside the isolated group
			r.converge(auditPeriod)
			r.checkLookups(50)
			sides[i] = r.nodes
		}
		r.nodes = slices.Concat(sides...)
		r.net.Heal()
		r.converge(1 << maxBackoffShift)
		r.step(1 << maxBackoffShift)
		r.checkLookups(300)
	})
}

func TestSeedsMergeRingsThatHaveForgottenEachOther(t *testing.T) {
	long(t)
	eachSeed(t, 5, func(t *testing.T, seed uint64) {
		r := newRing(t, seed, 100)
		first := r.nodes
		r.nodes = nil
		r.grow(100)
		bridge := r.pick()
		bridge.seeds = []string{first[0].self.Addr}
		r.nodes = append(r.nodes, first...)
		r.converge(auditPeriod)
		r.checkLookups(300)
	})
}

func TestLeaveNeedsNoRepair(t *testing.T) {
	long(t)
	eachSeed(t, 10, func(t *testing.T, seed uint64) {
		r := newRing(t, seed, 40)
		for len(r.nodes) > 1 {
			n := r.pick()
			must(t, n.Leave(r.ctx))
			r.drop(n)
			for _, m := range r.nodes {
				if m.table.leaves.has(n.self) {
					t.Fatalf("%s is still a leaf of %s", n.self.Addr, m.self.Addr)
				}
			}
			r.checkLookups(20)
			r.converge(2)
		}
	})
}

func TestLeaveCloses(t *testing.T) {
	r := newRing(t, 1, 30)
	n := r.nodes[7]
	must(t, n.Leave(r.ctx))
	if err := n.Join(r.ctx); !errors.Is(err, coopcache.ErrClosed) || n.Joined() {
		t.Fatalf("after Leave, Join = %v and Joined = %v", err, n.Joined())
	}
	must(t, n.Leave(r.ctx))
	r.drop(n)
	r.checkLookups(200)
}

func TestRestartedNodeRejoins(t *testing.T) {
	for name, as := range map[string]func(old string) (name, addr string){
		"as it was":        func(old string) (string, string) { return old, old },
		"with a new name":  func(old string) (string, string) { return "renamed", old },
		"at a new address": func(old string) (string, string) { return old, "moved" },
	} {
		t.Run(name, func(t *testing.T) {
			eachSeed(t, 10, func(t *testing.T, seed uint64) {
				r := newRing(t, seed, 50)
				old := r.pick()
				r.crash(old)
				r.step(int(seed%2) * 20) // noticed or not
				name, addr := as(old.self.Addr)
				must(t, r.startNamed(name, addr, r.pick().self.Addr).Join(r.ctx))
				r.checkLookups(300)
				r.converge(4)
			})
		})
	}
}

func TestFounderRestartsWithNoSeeds(t *testing.T) {
	eachSeed(t, 20, func(t *testing.T, seed uint64) {
		r := newRing(t, seed, []int{2, 3, 8, 60}[seed%4])
		founder := r.nodes[0]
		r.crash(founder)
		r.step([]int{0, 3, 50}[seed%3])
		client := r.client(founder.self.Addr, r.pick().self.Addr)
		reborn := r.start(founder.self.Addr)
		must(t, reborn.Join(r.ctx))
		r.drop(reborn)
		if len(r.nodes) > 1 { // its claim to every key misleads nobody
			r.checkLookups(100)
			r.checkClient(client, 100)
		}
		r.nodes = append(r.nodes, reborn)
		r.converge(1<<maxBackoffShift + 2)
		r.checkLookups(100)
	})
}

func TestJoinRefusesANameInUse(t *testing.T) {
	r := newRing(t, 1, 30)
	holder := r.pick().self.Addr
	twin := r.startNamed(holder, "twin", r.pick().self.Addr)
	if err := twin.Join(r.ctx); !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), holder) {
		t.Fatalf("Join = %v, want ErrConfig naming %s", err, holder)
	}
	r.step(3)
	r.drop(twin)
	must(t, wrongLeaves(r.nodes))
}

func TestRingSurvivesChurnAndLoss(t *testing.T) {
	long(t)
	eachSeed(t, 6, func(t *testing.T, seed uint64) {
		r := newRing(t, seed, 0)
		r.base.LeafSize = []int{4, 8, 16}[seed%3]
		r.grow(50)
		must(t, r.net.SetLoss(0.03, 0.03))
		var dead []string
		for range 60 {
			switch n := r.pick(); r.random.IntN(4) {
			case 0:
				r.crash(n)
				dead = append(dead, n.self.Addr)
			case 1:
				must(t, n.Leave(r.ctx))
				r.drop(n)
			default:
				addr := r.newAddr()
				if len(dead) > 0 {
					addr, dead = dead[0], dead[1:]
				}
				_ = r.start(addr, n.self.Addr, r.pick().self.Addr, r.pick().self.Addr).Join(r.ctx) // or a step will
			}
			r.step(1)
		}
		must(t, r.net.SetLoss(0, 0))
		r.step(1 << maxBackoffShift)
		r.converge(auditPeriod)
		r.checkLookups(300)
	})
}
