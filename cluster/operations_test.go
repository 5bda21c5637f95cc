package cluster

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/peers"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/tulip"
	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/transport"
)

// join adds a member to every list, and starts it.
func (a *array) join(id string, tunes ...func(*Config)) *Node {
	a.mu.Lock()
	a.list = append(slices.Clone(a.list), coopcache.Member{ID: id})
	a.mu.Unlock()
	return a.start(id, tunes...)
}

// markDown does what gossip would after a crash.
func (a *array) markDown(id string, down bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.list = slices.Clone(a.list)
	a.list[slices.IndexFunc(a.list, func(m coopcache.Member) bool { return m.ID == id })].Down = down
}

func (a *array) wantRetired(want ...string) {
	a.Helper()
	for _, id := range a.ids() {
		if got := a.node(id).Retired(); !slices.Equal(slices.Sorted(slices.Values(got)), want) {
			a.Errorf("%s has %q as retired, want %q", id, got, want)
		}
	}
}

func (a *array) wantNoReset() {
	a.Helper()
	if resets := a.sum(func(s Stats) int64 { return s.Resets }); resets != 0 {
		a.Errorf("nodes dropped their copies %d times", resets)
	}
}

func TestCrashedMembersCanBeReplacedUnderNewIDsWithoutEnd(t *testing.T) {
	for _, c := range cases([2]int{2, 0}, [2]int{9, 0}, [2]int{3, 1}, [2]int{3, 0}) {
		inArray(t, c[0], func(cfg *Config) { cfg.MaxHotBytes, cfg.Quorum = -1, Quorum(c[1]) }, func(a *array) {
			a.fill()
			var dead []string
			for i := range 10 {
				dead = append(dead, a.ids()[0])
				a.kill(dead[i])
				a.join(fmt.Sprint("new", i))
				pass(5 * time.Second)
				a.markDown(dead[i], i%2 == 0) // a fixed list never says so
				a.settle()
				a.wantRetired(dead...)
				a.must(a.node(a.ids()[0]).Delete(a.Context(), "other"))
			}
			a.wantAllHit("after the replacements", a.ids()...)
			a.wantNoReset()
		})
	}
}

func TestDeadMemberCountsUntilItIsReplacedAndAgainWhenItReturns(t *testing.T) {
	inArray(t, 3, disks(), func(a *array) {
		a.fill()
		key := a.keyOf("c")
		a.spreadOld(key)
		a.kill("c")
		pass(time.Minute)
		a.wantRetired()
		a.join("d")
		pass(10 * time.Second)
		a.wantRetired("c")

		a.stop("a") // its record must carry the roster's epoch
		a.must(a.node("b").Delete(a.Context(), key))
		a.start("a")
		a.start("c")
		pass(10 * time.Second)
		a.wantRetired()
		a.wantValue(key, "", a.ids()...)
		a.wantNoReset()
	})
}

func TestMinorityRetiresNoOne(t *testing.T) {
	inArray(t, 5, nil, func(a *array) {
		pass(5 * time.Second)
		a.net.Isolate("a", "b", "f")
		a.join("f")
		pass(time.Minute)
		for _, id := range []string{"a", "b", "f"} {
			if retired := a.node(id).Retired(); retired != nil {
				a.Errorf("three of six retired %q", retired)
			}
		}
	})
}

func TestNoOneIsRetiredWhileAMemberOfTheFirstReleaseRuns(t *testing.T) {
	inArray(t, 4, nil, func(a *array) {
		pass(5 * time.Second)
		a.kill("a")
		a.join("e", asFirstRelease)
		pass(time.Minute)
		a.wantRetired()
	})
}

func TestOperatorCanForgetDeadMembersWithoutAQuorum(t *testing.T) {
	inArray(t, 5, nil, func(a *array) {
		n, ctx := a.node("a"), a.Context()
		if self, up, unknown := n.Forget(ctx, "a"), n.Forget(ctx, "b"), n.Forget(ctx, "z"); !errors.Is(self, ErrMemberUp) ||
			!errors.Is(up, ErrMemberUp) || !errors.Is(unknown, coopcache.ErrNotFound) {
			a.Errorf("itself: %v\na running member: %v\nan unknown one: %v", self, up, unknown)
		}
		for _, id := range []string{"c", "d", "e"} {
			a.kill(id)
		}
		pass(time.Minute)
		if err := n.Delete(ctx, "k"); !errors.Is(err, ErrCutOff) {
			a.Errorf("two of five wrote: %v", err)
		}
		a.must(errors.Join(n.Forget(ctx, "c"), n.Forget(ctx, "d"), n.Forget(ctx, "d")))
		pass(10 * time.Second)
		a.wantRetired("c", "d")
		a.must(a.node("b").Put(ctx, "k", object("v")))
		a.wantValue("k", "v", "a", "b")
	})
}

func TestForgettingSeveralMembersInARowCostsNoCopies(t *testing.T) {
	inArray(t, 5, nil, func(a *array) {
		a.kill("d")
		a.kill("e")
		pass(5 * time.Second)
		a.must(errors.Join(a.node("a").Forget(a.Context(), "d"), a.node("a").Forget(a.Context(), "e")))
		pass(5 * time.Second)
		a.wantRetired("d", "e")
		a.wantNoReset()
	})
}

// A firewall refuses calls to some addresses, and lets their own through.
type firewall struct {
	mu     sync.Mutex
	closed func(from, to string) bool
}

func (f *firewall) set(closed func(from, to string) bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.closed = closed
}

func (f *firewall) tune(c *Config) { c.Transport = behindFirewall{c.Transport, f} }

type behindFirewall struct {
	transport.Transport
	*firewall
}

func (t behindFirewall) Call(ctx context.Context, addr string, req transport.Request) (transport.Message, error) {
	t.mu.Lock()
	closed := t.closed != nil && t.closed(t.Addr(), addr)
	t.mu.Unlock()
	if closed {
		return transport.Message{}, transport.ErrUnreachable
	}
	return t.Transport.Call(ctx, addr, req)
}

func TestNodeThatCannotBeCalledIsToldAndDelaysNoWrite(t *testing.T) {
	for _, c := range []struct{ victim, from string }{{"c", "ab"}, {"c", "a"}, {"client", "abc"}} {
		var wall firewall
		inArray(t, 3, wall.tune, func(a *array) {
			var log transcript
			a.start("client", asClient)
			a.stop(c.victim)
			victim := a.start(c.victim, log.tune, func(cfg *Config) { cfg.Client = c.victim == "client" })
			key := a.keyOf("c")
			a.spreadOld(key)
			wall.set(func(from, to string) bool { return to == c.victim && strings.Contains(c.from, from) })
			a.must(a.node("a").Delete(a.Context(), key))
			pass(10 * time.Second)
			for range 20 {
				if took := timed(func() { a.must(a.node("a").Put(a.Context(), key, object("new"))) }); took > 10*time.Millisecond {
					a.Fatalf("%+v: a write took %v", c, took)
				}
				pass(700 * time.Millisecond)
			}
			a.wantValue(key, "new", a.ids()...)
			if err := victim.Ready(); !errors.Is(err, ErrUnreachable) {
				a.Errorf("%+v: Ready: %v", c, err)
			}
			log.want(a.T, "cannot call it at "+c.victim, 1)

			wall.set(nil)
			pass(5 * time.Second)
			if err := victim.Ready(); err != nil || victim.Stats().CutOff != 0 {
				a.Errorf("%+v: once it can be called: %v, %+v", c, err, victim.Stats())
			}
		})
	}
}

func TestMemberThatCanCallNoOneDoesNotStopTheOthers(t *testing.T) {
	var wall firewall
	inArray(t, 3, wall.tune, func(a *array) {
		wall.set(func(from, _ string) bool { return from == "c" })
		for range 100 {
			pass(200 * time.Millisecond)
			a.must(errors.Join(a.node("a").Ready(), a.node("b").Ready()))
		}
	})
}

func TestDifferingSettingsAreLoggedAndListed(t *testing.T) {
	for setting, tune := range map[string]func(*Config){
		"copies":  oneCopy,
		"placer":  duplicatedHashing,
		"hashing": func(c *Config) { c.Placer = tulip.Placer(tulip.WithHashBy(tulip.ByDirectory)) },
		"quorum":  func(c *Config) { c.Quorum = QuorumOne },
		"timeout": func(c *Config) { c.Timeout = 2 * time.Second },
	} {
		var log transcript
		inArray(t, 2, log.tune, func(a *array) {
			a.join("c", tune)
			pass(5 * time.Second)
			log.want(a.T, "node=a member=c setting="+setting, 1)
			if got := a.node("c").Conflicts(); len(got) != 2 || got[1].Member != "b" || got[1].Setting != setting || a.node("a").Stats().Conflicts != 1 {
				a.Errorf("%s: c has the conflicts %+v", setting, got)
			}
			a.stop("c")
			a.start("c")
			pass(2 * time.Second)
			if left := a.sum(func(s Stats) int64 { return s.Conflicts }); left != 0 {
				a.Errorf("%s: %d conflicts are left", setting, left)
			}
		})
	}
}

func TestMembersThatShareAnIDFailTheirHealthCheckAndWriteNothing(t *testing.T) {
	for name, c := range map[string]struct {
		size          int
		others, twins Static
	}{
		"the list names the first":  {3, Addrs("a", "b", "c"), Addrs("a", "b", "c")},
		"the list names the second": {3, Static{{ID: "a", Addr: "twin"}, {ID: "b"}, {ID: "c"}}, Static{{ID: "a", Addr: "twin"}, {ID: "b"}, {ID: "c"}}},
		"each lists itself":         {3, Addrs("a", "b", "c"), Static{{ID: "a", Addr: "twin"}, {ID: "b"}, {ID: "c"}}},
		"they are alone":            {1, Static{{ID: "a", Addr: "twin"}}, Static{{ID: "a", Addr: "twin"}}},
	} {
		inArray(t, c.size, nil, func(a *array) {
			a.spreadOld("k")
			original := a.list
			a.setList(c.others)
			a.setListOf("twin", c.twins)
			a.start("twin", func(c *Config) { c.ID = "a" })
			pass(time.Second)
			for range 10 {
				for _, id := range []string{"a", "twin"} {
					if ready, err := a.node(id).Ready(), a.node(id).Delete(a.Context(), "k"); !errors.Is(ready, ErrDuplicateID) || !errors.Is(err, ErrDuplicateID) {
						a.Fatalf("%s: at %s Ready gives %v, and Delete %v", name, id, ready, err)
					}
				}
				pass(time.Second)
			}
			if c.size > 1 {
				a.must(a.node("b").Delete(a.Context(), "k"))
			}
			a.wantValue("k", "", a.ids()...)
			a.stop("twin")
			a.setList(original)
			pass(15 * time.Second)
			a.must(errors.Join(a.node("a").Ready(), a.node("a").Put(a.Context(), "k", object("new"))))
			a.wantValue("k", "new", a.ids()...)
		})
	}
}

func TestMemberListedUnderAnotherNameOfItsAddressIsNoTwin(t *testing.T) {
	transports := []transport.Transport{listen(t, transport.Config{}), listen(t, transport.Config{})}
	var list Static
	for _, tr := range transports {
		list = append(list, coopcache.Member{ID: tr.Addr(), Addr: strings.Replace(tr.Addr(), "127.0.0.1", "localhost", 1)})
	}
	for _, n := range overTCP(t, transports, func(c *Config) { c.Members = list }) {
		n.monitor.FindTwins(t.Context())
		if err := errors.Join(n.Ready(), n.Delete(t.Context(), "k")); err != nil {
			t.Error(err)
		}
	}
}

func TestMemberOfAnotherArrayAtADeadMembersAddressIsNotUsed(t *testing.T) {
	named := func(name string) func(*Config) { return func(c *Config) { c.Array, c.MaxHotBytes = name, -1 } }
	for _, c := range []struct {
		ours, theirs string
		list         Static // the other array's
	}{{"prod", "staging", Addrs("a", "b", "c")}, {"prod", "", Addrs("a", "b", "c")}, {"", "", Addrs("c")}} {
		inArray(t, 3, named(c.ours), func(a *array) {
			key := a.keyOf("c")
			a.kill("c")
			a.setListOf("c", c.list)
			foreign := a.start("c", named(c.theirs), func(c *Config) { c.Quorum = QuorumOne })
			a.must(foreign.Put(a.Context(), key, object("staging")))
			for range 10 {
				pass(600 * time.Millisecond)
				a.wantValue(key, "", "a", "b")
			}
		})
	}
}

func TestArraysWithTheSameIDsAndNoNamesAreNoTwinsWhenAnAddressIsReused(t *testing.T) {
	for _, heir := range []string{"a", "b", "c"} { // the other array's member at the address of c
		inArray(t, 3, nil, func(a *array) {
			a.kill("c")
			a.markDown("c", heir == "c") // under its own ID, only the list can tell the heir from the member
			pass(time.Second)
			theirs := Static{{ID: "a", Addr: "their a"}, {ID: "b", Addr: "their b"}, {ID: "c", Addr: "their c"}}
			theirs[heir[0]-'a'].Addr = "c"
			for _, m := range theirs {
				a.setListOf(m.Addr, theirs)
				a.start(m.Addr, func(c *Config) { c.ID = m.ID })
			}
			pass(15 * time.Second)
			for _, addr := range a.ids() {
				if err := errors.Join(a.node(addr).Ready(), a.node(addr).Delete(a.Context(), "k")); err != nil {
					a.Errorf("with %s as the heir, at %q: %v", heir, addr, err)
				}
			}
		})
	}
}

type familyResolver map[string]error

func (r familyResolver) LookupNetIP(_ context.Context, network, _ string) ([]netip.Addr, error) {
	var ips []netip.Addr
	for family, ip := range map[string]string{"ip4": "10.0.0.1", "ip6": "fd00::1"} {
		if r[family] == nil && strings.HasPrefix(family, network) { // "ip" gets what there is, as from package net
			ips = append(ips, netip.MustParseAddr(ip))
		}
	}
	return ips, r[network]
}

func TestDNSTakesIPv6OnlyIfTheNameHasNoIPv4(t *testing.T) {
	for want, failure := range map[string]error{
		"10.0.0.1:1": nil, "[fd00::1]:1": &net.DNSError{IsNotFound: true}, "": &net.DNSError{IsTemporary: true},
	} {
		dns, _ := NewDNS(DNSConfig{Name: "cache.test:1", Resolver: familyResolver{"ip4": failure}})
		if got, err := dns.Members(t.Context()); (err != nil) != (want == "") || err == nil && !slices.Equal(got, Addrs(want)) {
			t.Errorf("when the A query gives %v the list is %v, %v; want %q", failure, got, err, want)
		}
	}
}

func TestTwoMembersThatCrashTogetherCanBeReplaced(t *testing.T) {
	for _, size := range cases(5, 3) {
		inArray(t, size, noHot, func(a *array) {
			pass(5 * time.Second)
			a.kill("a")
			a.kill("b")
			for _, id := range []string{"x", "y"} {
				a.join(id)
				pass(15 * time.Second)
			}
			pass(10 * time.Second)
			a.wantRetired("a", "b")
			a.fill()
			a.kill("c")
			a.must(a.node("x").Delete(a.Context(), "other"))
			a.wantAllHit("after a third crash", a.ids()...)
		})
	}
}

func TestRestartedMemberIsCalledAtOnceWhateverTheBackoff(t *testing.T) {
	transports := []transport.Transport{listen(t, transport.Config{}), listen(t, transport.Config{})}
	nodes := overTCP(t, transports, func(*Config) {})
	addr, cfg := transports[1].Addr(), nodes[1].cfg
	if err := errors.Join(nodes[1].Close(), transports[1].Close()); err != nil {
		t.Fatal(err)
	}
	call := func() error {
		_, err := transports[0].Call(t.Context(), addr, transport.Request{Service: transport.ServiceUser})
		return err
	}
	tcp := transports[0].(*transport.TCP)
	dials := tcp.Stats().Dials
	testenv.Eventually(t, "the pause has grown", func() bool { return call() != nil && tcp.Stats().Dials >= dials+5 })
	cfg.Transport, cfg.MaxBytes = listen(t, transport.Config{Addr: addr}), 0
	n, err := New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	defer n.Close()
	if err := call(); !errors.Is(err, transport.ErrRemote) {
		t.Errorf("got %v, want the answer that it has no such service", err)
	}
}

func TestOneLostCallDoesNotMakeANodeUnreachable(t *testing.T) {
	inArray(t, 9, nil, func(a *array) {
		byRank := a.node("a").dir.View().ByRank
		witness, other := a.node(byRank[0].ID), byRank[8].ID // no round calls the last
		a.net.Partition([]string{byRank[0].ID}, []string{other})
		time.AfterFunc(100*time.Millisecond, a.net.Heal)
		if _, err := peers.Call(a.Context(), witness.caller, witness.dir.View().ByID[other], protocol.Holds{}, time.Second/2); err == nil {
			a.Fatal("the call was not lost")
		}
		for range 50 {
			pass(200 * time.Millisecond)
			a.must(a.node(other).Ready())
		}
	})
}
