package p2p

import (
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
)

func oneEach(string, []byte) int64 { return 1 }

func TestSecondClientNeedsNoLoad(t *testing.T) {
	forSchemes(t, setup{clients: 5}, func(g *group) {
		for i := range 20 {
			for n, c := range g.clients {
				if obj, _ := g.fetch(c, strconv.Itoa(i)); (obj.Tier == coopcache.TierOrigin) != (n == 0) {
					g.Errorf("client %d got key %d from the tier %s", n, i, obj.Tier)
				}
			}
		}
		g.wantLoads(20)
	})
}

func TestHomeServesWhatItStores(t *testing.T) {
	forSchemes(t, setup{clients: 3}, func(g *group) {
		c := g.others("k")
		g.fetch(c[0], "k")
		obj, calls := g.fetch(c[1], "k")
		g.wantCalls(calls, Call{"k", g.keeperOf("k"), true, true})
		if obj.Tier != coopcache.TierPeer {
			g.Errorf("the tier is %s", obj.Tier)
		}
	}, HomeStore, Hybrid, Popular)
}

func TestKeeperNamesADelegate(t *testing.T) {
	forSchemes(t, setup{clients: 3}, func(g *group) {
		c := g.others("k")
		g.fetch(c[0], "k")
		switch g.cfg.Scheme {
		case Hybrid, Popular:
			lose(g.home("k"), "k")
		case Directory:
			if n := g.home("k").Stats().Objects; n != 0 {
				g.Errorf("the home stores %d objects", n)
			}
		}
		_, calls := g.fetch(c[1], "k")
		g.wantCalls(calls, Call{"k", g.keeperOf("k"), true, false}, Call{"k", c[0].addr, false, true})
	}, Directory, Hybrid, Popular, Index)
}

func TestHomeStoreKnowsNoDelegates(t *testing.T) {
	forSchemes(t, setup{clients: 3}, func(g *group) {
		c := g.others("k")
		g.fetch(c[0], "k")
		lose(g.home("k"), "k")
		g.fetch(c[1], "k")
		g.wantLoads(2)
	}, HomeStore)
}

func TestHintSparesTheHomeAndIsPassedOn(t *testing.T) {
	forSchemes(t, setup{clients: 5}, func(g *group) {
		c := g.others("k")
		g.fetch(c[0], "k")
		g.fetch(c[1], "k")
		g.fetch(c[2], g.keyBeside("k"))
		if _, calls := g.fetch(c[2], "k"); len(calls) != 1 || calls[0].Keeper || !calls[0].Hit {
			g.Errorf("with a hint from the home the calls were %+v", calls)
		}

		g.mislead(c[3], g.keyBeside("k"), c[2].addr)
		g.fetch(c[3], g.keyBeside("k"))
		if _, calls := g.fetch(c[3], "k"); len(calls) != 1 || calls[0].Keeper || !calls[0].Hit {
			g.Errorf("with a hint from a delegate the calls were %+v", calls)
		}
	}, Popular)
}

func TestHistoryLeadsToTheLastClientThatAsked(t *testing.T) {
	forSchemes(t, setup{clients: 3}, func(g *group) {
		c := g.clients
		_, calls := g.fetch(c[0], "k")
		g.wantCalls(calls, Call{"k", "proxy", true, false})
		_, calls = g.fetch(c[1], "k")
		g.wantCalls(calls, Call{"k", c[0].addr, false, true})
		lose(c[0], "k")
		_, calls = g.fetch(c[0], "k")
		g.wantCalls(calls, Call{"k", c[1].addr, false, true})
	}, History)
}

func TestStaleHintCostsOneCall(t *testing.T) {
	for _, fault := range []string{"evicted", "crashed", "frozen"} {
		t.Run(fault, func(t *testing.T) {
			forSchemes(t, setup{clients: 3}, func(g *group) {
				c, keeper := g.others("k"), g.keeperOf("k")
				g.fetch(c[0], "k")
				g.mislead(c[1], "k", c[0].addr)
				switch fault {
				case "evicted":
					lose(c[0], "k")
				case "crashed":
					g.network.Crash(c[0].addr)
				case "frozen":
					g.network.Freeze(c[0].addr)
				}
				_, calls := g.fetch(c[1], "k")
				g.wantCalls(calls, Call{"k", c[0].addr, false, false}, Call{"k", keeper, true, true})
				if addr, ok := c[1].locator.hint(dht.Hash("k")); ok && addr == c[0].addr {
					g.Error("the hint is still there")
				}
			}, Popular, History)
		})
	}
}

func TestStaleDelegateCostsOneCallAndIsUnlisted(t *testing.T) {
	forSchemes(t, setup{clients: 5}, func(g *group) {
		c := g.others("k")
		g.fetch(c[0], "k")
		g.fetch(c[1], "k")
		lose(c[1], "k") // whose turn it is, or else the next's
		_, first := g.fetch(c[2], "k")
		lose(c[2], "k")
		_, second := g.fetch(c[2], "k")
		lose(c[2], "k")
		_, third := g.fetch(c[2], "k")
		if n := len(first) + len(second) + len(third); n != 3*2+1 {
			g.Errorf("three fetches made %d calls, want two each and one more", n)
		}
		g.wantLoads(1)
	}, Directory, Index)
}

func TestDelegateTellsTheKeeperWhenItEvicts(t *testing.T) {
	forSchemes(t, setup{clients: 3, Config: Config{MaxBytes: 1, Size: oneEach}}, func(g *group) {
		c := g.others("k")
		g.fetch(c[0], "k")
		g.fetch(c[0], g.keyBeside("k"))
		if _, calls := g.fetch(c[1], "k"); len(calls) != 1 || !calls[0].Keeper {
			g.Errorf("the calls were %+v, want only the keeper's", calls)
		}
	}, Directory, Hybrid, Popular, Index)
}

func TestIndexForgetsAClientThatLeaves(t *testing.T) {
	forSchemes(t, setup{clients: 2}, func(g *group) {
		g.fetch(g.clients[0], "k")
		g.must(g.clients[0].Leave(g.Context()))
		obj, calls := g.fetch(g.clients[1], "k")
		g.wantCalls(calls, Call{"k", "proxy", true, true})
		if obj.Tier != TierProxy {
			g.Errorf("the tier is %s", obj.Tier)
		}
	}, Index)
}

func TestFailedKeeperFailsNoFetch(t *testing.T) {
	for _, fault := range []string{"crashed", "frozen"} {
		t.Run(fault, func(t *testing.T) {
			forSchemes(t, setup{clients: 4}, func(g *group) {
				c, keeper := g.others("k"), g.keeperOf("k")
				if fault == "crashed" {
					g.network.Crash(keeper)
				} else {
					g.network.Freeze(keeper)
				}
				g.fetch(c[0], "k")
				began := time.Now()
				g.fetch(c[0], "k2")
				if waited := time.Since(began); waited >= defaultTimeout {
					g.Errorf("the second fetch waited %v too", waited)
				}
				if g.fetch(c[1], "k"); !g.cfg.Scheme.HasProxy() {
					g.wantLoads(2) // the next home has taken over
				}
			})
		})
	}
}

// All the clients ask at once, while the one load is under way.
func TestSimultaneousCrowdLoadsOnceAndSpreads(t *testing.T) {
	clients := 1000
	if testing.Short() {
		clients = 100
	}
	forSchemes(t, setup{clients: clients}, func(g *group) {
		gate := make(chan struct{})
		time.AfterFunc(100*time.Millisecond, func() { close(gate) })
		var wg sync.WaitGroup
		for _, c := range g.clients {
			wg.Go(func() {
				if obj, err := c.Fetch(g.Context(), "k", after(gate, g.load)); err != nil || string(obj.Value) != valueOf("k") {
					g.Errorf("fetched %q, %v", obj.Value, err)
				}
			})
		}
		wg.Wait()
		g.wantLoads(1)
		var most int64
		for _, c := range g.clients {
			most = max(most, c.Stats().Uploads)
		}
		if g.Logf("the busiest of %d clients sent %d copies", clients, most); most > 50 {
			g.Error("want at most 50, which is 5% of a thousand")
		}
	}, Popular)
}

func TestBusyHomeAnswersWithADelegateUntilTheCrowdHasGone(t *testing.T) {
	forSchemes(t, setup{clients: 8, Config: Config{BusyAfter: 2}}, func(g *group) {
		c, home := g.others("k"), g.home("k")
		for _, c := range c[:6] {
			g.fetch(c, "k")
		}
		if s := home.Stats(); s.Uploads != 2 || s.BusyReferrals != 3 {
			g.Errorf("the home sent %d copies and referred %d askers, want 2 and 3", s.Uploads, s.BusyReferrals)
		}
		time.Sleep(5 * crowdHalfLife)
		_, calls := g.fetch(c[6], "k")
		g.wantCalls(calls, Call{"k", home.addr, true, true})
	}, Hybrid)
}

func TestUploadsKeepToTheirRate(t *testing.T) {
	forSchemes(t, setup{clients: 1, Config: Config{Size: oneEach}}, func(g *group) {
		limited := g.cfg
		limited.UploadRate = 5
		giver, taker := g.add(limited), g.clients[0]
		for i := range 100 {
			g.fetch(giver, strconv.Itoa(i))
		}
		for i := range 100 {
			g.fetch(taker, strconv.Itoa(i))
			time.Sleep(40 * time.Millisecond)
		}
		// It saves up a second's worth, earns four more, and may overdraw by one.
		if s := giver.Stats(); s.UploadedBytes < 15 || s.UploadedBytes > 26 || s.Throttled == 0 {
			g.Errorf("it sent %d bytes in four seconds, and held back %d objects", s.UploadedBytes, s.Throttled)
		}
	})
}

func TestClientThatUploadsNothingStillTakes(t *testing.T) {
	forSchemes(t, setup{clients: 3}, func(g *group) {
		mean := g.cfg
		mean.UploadRate = -1
		taker := g.add(mean)
		for i := range 20 {
			g.fetch(g.clients[0], "theirs"+strconv.Itoa(i))
			g.fetch(taker, "theirs"+strconv.Itoa(i))
			g.fetch(taker, "mine"+strconv.Itoa(i))
			g.fetch(g.clients[0], "mine"+strconv.Itoa(i))
		}
		if s := taker.Stats(); s.Uploads != 0 || s.Loads != 20 || g.clients[0].Stats().StaleDelegates != 0 {
			g.Errorf("its stats are %+v, and another's %+v", s, g.clients[0].Stats())
		}
	})
}

func TestDelegateOfAHotObjectTellsOfItsLastAsker(t *testing.T) {
	forSchemes(t, setup{clients: 3}, func(g *group) {
		c, id := g.others("k"), dht.Hash("k")
		for range handOverFrom {
			g.fetch(c[0], "k")
		}
		time.Sleep(time.Second)
		g.mislead(c[1], "k", c[0].addr)
		g.fetch(c[1], "k")
		if addr, _ := c[0].locator.hint(id); addr != c[1].addr {
			g.Errorf("it tells of %q, want %s", addr, c[1].addr)
		}
	}, Popular)
}
