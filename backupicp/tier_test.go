package backupicp

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

func TestBadConfigNamesTheField(t *testing.T) {
	end := newCluster(t, 1, TierConfig{}).tier.caller.transport
	tier := func(cfg TierConfig) error { _, err := NewTier(cfg); return err }
	station := func(cfg StationConfig) error { _, err := NewStation(cfg); return err }
	for field, err := range map[string]error{
		"Transport":     tier(TierConfig{}),
		"Entries":       tier(TierConfig{Transport: end}),
		"MaxQueueBytes": tier(TierConfig{Transport: end, MaxQueueBytes: -1}),
		"Timeout":       station(StationConfig{Transport: end, Timeout: -1}),
		"Copies":        station(StationConfig{Transport: end, Copies: 9}),
	} {
		if !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), field) {
			t.Errorf("error for bad %s = %v", field, err)
		}
	}
}

func TestQueuedObjectIsAHitAndPutCallsNoOne(t *testing.T) {
	c := newCluster(t, 3, TierConfig{})
	c.put("a", "1")
	c.want("a", "1")
	c.want("never stored", "")
	c.wantRequests()
	c.onEvent = func(Message) { c.want("a", "1") } // and while it is being sent
	c.drain()
}

func TestFullQueueDropsTheNewObjectAndStillOutdatesTheOld(t *testing.T) {
	c := newCluster(t, 3, TierConfig{MaxQueueBytes: 2 * (jobOverhead + 2)})
	c.backUp("a", "1")
	c.put("b", "2")
	c.put("c", "3")
	c.put("a", "4")
	if s := c.tier.Stats(); s.StoresDropped != 1 || s.Queued != 2 {
		t.Fatalf("stats: %+v", s)
	}
	c.drain()
	c.want("a", "")
	c.want("c", "3")
	if s := c.tier.Stats(); s.Queued != 0 || s.QueuedBytes != 0 {
		t.Fatalf("stats after the drain: %+v", s)
	}
}

func TestDeleteDuringAStoreWinsAndFreesTheStations(t *testing.T) {
	c := newCluster(t, 3, TierConfig{})
	c.put("a", "1")
	c.onEvent = func(Message) { c.delete("a") }
	c.drain()
	c.want("a", "")
	if n := c.objectsAtStations(); n != 0 {
		t.Fatalf("%d copies left at the stations", n)
	}
}

func TestIndexForgetsWhatWasUsedLongestAgo(t *testing.T) {
	c := newCluster(t, 3, TierConfig{MaxObjects: 10})
	c.backUp("used", "1")
	for i := range 50 {
		c.backUp(fmt.Sprint(i), "v")
		c.want("used", "1")
	}
	c.want("0", "")
	if s := c.tier.Stats(); s.Objects > 10 || s.Objects+s.Forgotten != 51 {
		t.Fatalf("stats: %+v", s)
	}
}

func TestEveryObjectSurvivesTheDeathOfBothEntryStations(t *testing.T) {
	for name, fail := range map[string]func(*transport.Network, string){
		"crash": (*transport.Network).Crash, "freeze": (*transport.Network).Freeze,
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 8, TierConfig{})
			for i := range 200 {
				c.backUp(fmt.Sprint(i), "v")
			}
			fail(c.net, c.addrs[0])
			fail(c.net, c.addrs[1])
			for i := range 200 {
				c.want(fmt.Sprint(i), "v")
			}
			c.backUp("later", "v")
			c.want("later", "v")
		})
	}
}

func TestFrozenClusterCostsNoWaitOnceNoticedAndComesBack(t *testing.T) {
	c := newCluster(t, 8, TierConfig{})
	c.backUp("a", "1")
	for _, addr := range c.addrs {
		c.net.Freeze(addr)
	}
	for i := 0; c.tier.Available(); i++ {
		if c.want("a", ""); i == 5 {
			t.Fatal("five lookups did not notice that every station is frozen")
		}
	}
	var waited transport.Stopwatch
	if _, err := c.tier.Get(transport.WithStopwatch(bg, &waited), "a"); !errors.Is(err, coopcache.ErrNotFound) || waited.Elapsed() != 0 {
		t.Fatalf("Get = %v after %v", err, waited.Elapsed())
	}
	for _, addr := range c.addrs {
		c.net.Thaw(addr)
	}
	for range 10 {
		c.clock.Advance(time.Second)
		c.tier.Step(bg)
	}
	c.want("a", "1")
}

func TestShortTimeoutAlsoShortensTheSearchForAHome(t *testing.T) {
	const timeout = 100 * time.Millisecond
	c := newCluster(t, 8, TierConfig{Timeout: timeout})
	c.backUp("a", "1")
	for _, addr := range c.addrs {
		c.net.Freeze(addr)
	}
	var waited transport.Stopwatch
	if _, err := c.tier.Get(transport.WithStopwatch(bg, &waited), "a"); !errors.Is(err, coopcache.ErrNotFound) || waited.Elapsed() > 4*timeout {
		t.Fatalf("Get = %v after %v", err, waited.Elapsed())
	}
}

func TestLongTimeoutsMakeASlowNetworkUsable(t *testing.T) {
	net := must(transport.NewNetwork(transport.NetworkConfig{Sequential: true, Seed: 1, Delay: time.Second}))
	defer net.Close()
	for _, addr := range []string{"first", "second"} {
		s := must(NewStation(StationConfig{Transport: must(net.Listen(addr)), SeedAddrs: []string{"first"}, Timeout: 5 * time.Second, Logger: quiet, Manual: true}))
		defer s.Close()
		if err := s.Join(bg); err != nil {
			t.Fatal(err)
		}
	}
	c := &cluster{T: t, tier: must(NewTier(TierConfig{Transport: must(net.Listen("proxy")), Entries: []string{"first"},
		Timeout: 10 * time.Second, Logger: quiet, Manual: true}))}
	defer c.tier.Close()
	c.backUp("a", "1")
	c.want("a", "1")
}

func TestLossyNetworkNeverGivesAnOutdatedValue(t *testing.T) {
	hits := int64(0)
	for seed := range uint64(20) {
		c := newCluster(t, 6, TierConfig{MaxObjects: 16})
		if err := c.net.SetLoss(0.05, 0.05); err != nil {
			t.Fatal(err)
		}
		rng, model := rand.New(rand.NewPCG(seed, 0)), map[string]string{}
		for i := range 400 {
			switch key := fmt.Sprint(rng.IntN(10)); rng.IntN(8) {
			case 0:
				delete(model, key)
				c.delete(key)
			case 1, 2:
				model[key] = fmt.Sprint(i)
				c.put(key, model[key])
			case 3, 4:
				c.clock.Advance(time.Second)
				c.tier.Step(bg)
				c.drain()
			default:
				if obj, err := c.tier.Get(bg, key); err == nil && string(obj.Value) != model[key] {
					t.Fatalf("seed %d: Get(%q) = %q, want %q or a miss", seed, key, obj.Value, model[key])
				}
			}
		}
		hits += c.tier.Stats().Hits
	}
	if hits < 500 {
		t.Fatalf("only %d hits from the stations, so this shows little", hits)
	}
}

func TestStationRefusesABadRequestAndServesOn(t *testing.T) {
	c := newCluster(t, 1, TierConfig{})
	for _, raw := range []transport.Message{{Head: []byte{9}}, Message{Op: OpHit}.Encode()} {
		_, err := c.tier.caller.transport.Call(bg, c.addrs[0], transport.Request{Service: transport.ServiceBackup, Message: raw})
		if !errors.Is(err, transport.ErrRemote) || !strings.Contains(err.Error(), "backupicp") {
			t.Errorf("Call = %v", err)
		}
	}
	c.backUp("a", "1")
	c.want("a", "1")
	if n := c.stations[c.addrs[0]].Stats().Malformed; n != 2 {
		t.Fatalf("%d bad requests counted, want 2", n)
	}
}

func TestBackupsTravelOverTLSInTheBackground(t *testing.T) {
	listen := func(dialOnly bool) transport.Transport {
		end := must(transport.Listen(transport.Config{DialOnly: dialOnly, Secret: []byte("a secret of the test cluster"), Logger: quiet}))
		t.Cleanup(func() { end.Close() })
		return end
	}
	var addrs []string
	for range 4 {
		end := listen(false)
		s := must(NewStation(StationConfig{Transport: end, SeedAddrs: addrs, Logger: quiet}))
		defer s.Close()
		if err := s.Join(bg); err != nil {
			t.Fatal(err)
		}
		addrs = append(addrs, end.Addr())
	}
	c := &cluster{T: t, tier: must(NewTier(TierConfig{Transport: listen(true), Entries: addrs[:1], Logger: quiet}))}
	value := func(i int) string { return strings.Repeat(fmt.Sprint(i), 10_000) }
	for i := range 50 {
		c.put(fmt.Sprint("\x00any bytes\xff", i), value(i))
	}
	testenv.Eventually(t, "the queue is empty", func() bool { return c.tier.Stats().Queued == 0 })
	for i := range 50 {
		c.want(fmt.Sprint("\x00any bytes\xff", i), value(i))
	}
	if err := errors.Join(c.tier.Close(), c.tier.Close()); err != nil || c.tier.Stats().Hits != 50 {
		t.Fatalf("Close = %v; stats: %+v", err, c.tier.Stats())
	}
	if _, err := c.tier.Get(bg, "a"); !errors.Is(err, coopcache.ErrClosed) {
		t.Fatalf("Get after Close = %v", err)
	}
}

func TestObjectThatIsBackedUpAlreadyIsNotSentAgain(t *testing.T) {
	c := newCluster(t, 3, TierConfig{})
	disk := must(store.NewMemory(store.Config{}))
	memory := must(store.NewMemory(store.Config{
		MaxBytes: 1, Size: func(string, []byte) int64 { return 1 },
		Tiers: []store.TierConfig{{Store: disk, WriteThrough: true}, {Store: c.tier}},
	}))
	for _, key := range []string{"a", "b"} {
		if err := memory.Put(bg, key, coopcache.Object{Value: []byte(key)}); err != nil {
			t.Fatal(err)
		}
	}
	for i := range 10 { // each read comes from the disk, and evicts the other
		must(memory.Get(bg, []string{"a", "b"}[i%2]))
		if i >= 4 {
			c.drain()
		}
	}
	if s := c.tier.Stats(); s.Stores != 2 || s.StoresSaved != 9 || s.Deletes != 0 {
		t.Errorf("stats: %+v", s)
	}

	same := must(c.tier.Get(bg, "a"))
	same.Value = []byte("another value under the same version")
	if err := c.tier.Put(bg, "a", same); err != nil {
		t.Fatal(err)
	}
	c.want("a", string(same.Value))
}
