package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/quorum"
	"github.com/coopcache/coopcache/cluster/internal/record"
	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/internal/vclock"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

func TestBadConfigNamesItsCause(t *testing.T) {
	net, _ := transport.NewNetwork(transport.NetworkConfig{})
	defer net.Close()
	tr, _ := net.Listen("a")
	for want, change := range map[string]func(*Config){
		"missing from its own list": func(c *Config) { c.ID = "z" },
		"Transport is nil":          func(c *Config) { c.Transport = nil },
		"Members are nil":           func(c *Config) { c.Members = nil },
		"is empty":                  func(c *Config) { c.Members = Static{} },
		"twice":                     func(c *Config) { c.Members = Addrs("a", "a") },
		"both have the address":     func(c *Config) { c.Members = Static{{ID: "a"}, {ID: "b", Addr: "a"}} },
		"Copies is 5":               func(c *Config) { c.Copies = 5 },
		"Quorum is 9":               func(c *Config) { c.Quorum = 9 },
		"VouchTime is -1s":          func(c *Config) { c.VouchTime = -time.Second },
		"MaxBytes is -1":            func(c *Config) { c.MaxBytes = -1 },
		"less than MaxBytes":        func(c *Config) { c.MaxHotBytes = 1 << 30 },
		"is in the list":            asClient,
		"must be nil":               func(c *Config) { c.Client, c.Store = true, newTier() },
	} {
		cfg := Config{Transport: tr, Members: Addrs("a", "b")}
		change(&cfg)
		if _, err := New(cfg); !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error with %q, got %v", want, err)
		}
	}
}

func TestNodeThatDropsOutOfItsListSaysSoOnceAndCarriesOn(t *testing.T) {
	inArray(t, 3, nil, func(a *array) {
		var log bytes.Buffer
		a.stop("c")
		c := a.start("c", func(c *Config) { c.Logger = slog.New(slog.NewTextHandler(&log, nil)) })
		a.fill()
		a.setList(Addrs("a", "b"))
		a.settle()
		a.wantAllHit("unlisted", "c")
		if err := c.Ready(); !errors.Is(err, ErrNotListed) {
			a.Errorf("Ready: %v", err)
		}
		a.stop("c")
		if count := strings.Count(log.String(), "missing from its own list"); count != 1 {
			a.Errorf("logged %d times:\n%s", count, &log)
		}
	})
}

// overTCP starts an array on real sockets. The list is complete before any node starts.
func overTCP(t *testing.T, transports []transport.Transport, tune func(*Config)) []*Node {
	var addrs []string
	for _, tr := range transports {
		addrs = append(addrs, tr.Addr())
	}
	var nodes []*Node
	for _, tr := range transports {
		cfg := Config{Transport: tr, Members: Addrs(addrs...), Logger: quiet, Timeout: time.Minute, VouchTime: 8 * time.Second}
		tune(&cfg)
		n, err := New(cfg)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { n.Close() })
		nodes = append(nodes, n)
	}
	for _, n := range nodes {
		testenv.Eventually(t, "the array is whole", func() bool { return n.Ready() == nil && n.Stats().MembersUp == int64(len(nodes)) })
	}
	return nodes
}

func listen(t *testing.T, cfg transport.Config) transport.Transport {
	tr, err := transport.Listen(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { tr.Close() })
	return tr
}

func TestTwoArraysShareAProcessAndItsSockets(t *testing.T) {
	secret := []byte("sixteen or more bytes")
	transports := []transport.Transport{listen(t, transport.Config{Secret: secret}), listen(t, transport.Config{Secret: secret})}
	first := overTCP(t, transports, func(*Config) {})
	second := overTCP(t, transports, func(c *Config) { c.Service = transport.ServiceUser })
	client, err := New(Config{
		Transport: listen(t, transport.Config{Secret: secret, DialOnly: true}), Client: true, Service: transport.ServiceUser,
		Members: Static(second[0].Members()), Timeout: time.Minute, Logger: quiet,
	})
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(first[0].Put(t.Context(), "k", object("first")), client.Put(t.Context(), "k", object("second"))); err != nil {
		t.Fatal(err)
	}
	for n, want := range map[*Node]string{first[0]: "first", first[1]: "first", second[0]: "second", second[1]: "second", client: "second"} {
		if obj, err := n.Get(t.Context(), "k"); string(obj.Value) != want {
			t.Errorf("got %q, %v; want %q", obj.Value, err, want)
		}
	}
	if err := errors.Join(client.Close(), client.Close()); err != nil {
		t.Error(err)
	}
	if _, err := client.Get(t.Context(), "k"); !errors.Is(err, coopcache.ErrClosed) {
		t.Errorf("after Close: %v", err)
	}
}

func heapBytes() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestHeapStaysNearTheBudget(t *testing.T) {
	if testing.Short() {
		t.Skip("moves several times the budget")
	}
	const budget = 4 << 20
	for _, size := range []int{100, 10_000} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			transports := []transport.Transport{listen(t, transport.Config{}), listen(t, transport.Config{})}
			nodes := overTCP(t, transports, func(c *Config) { c.MaxBytes = budget })
			before := heapBytes()
			load := func(context.Context, string) (coopcache.Object, error) {
				return coopcache.Object{Value: make([]byte, size)}, nil
			}
			var wg sync.WaitGroup
			for worker := range 16 {
				wg.Go(func() {
					for i := range 3 * budget / (size + 256) / 16 {
						for _, n := range nodes {
							if _, err := n.Fetch(t.Context(), fmt.Sprint(worker, "/", i), load); err != nil {
								t.Error(err)
							}
						}
					}
				})
			}
			wg.Wait()
			testenv.Eventually(t, "the logs are sent", func() bool { return nodes[0].Stats().LogPending+nodes[1].Stats().LogPending == 0 })
			ratio := float64(heapBytes()-before) / (2 * budget)
			if t.Logf("the heap is %.2f of the budget", ratio); ratio > 1.4 || ratio < 0.6 {
				t.Fail()
			}
		})
	}
}

// manualArray is an array as the simulator builds one.
func manualArray(t *testing.T, size int, tune func(*Config)) (nodes []*Node, net *transport.Network, step func(time.Duration)) {
	net, _ = transport.NewNetwork(transport.NetworkConfig{Sequential: true, Seed: 1})
	clock := vclock.New(time.Unix(1e9, 0))
	var list Static
	for i := range size {
		list = append(list, coopcache.Member{ID: fmt.Sprint("m", i)})
	}
	for _, m := range list {
		tr, _ := net.Listen(m.ID)
		cfg := Config{Transport: tr, Members: list, Clock: clock, Manual: true, Logger: quiet}
		tune(&cfg)
		n, err := New(cfg)
		if err != nil {
			t.Fatal(err)
		}
		nodes = append(nodes, n)
	}
	step = func(d time.Duration) {
		clock.Advance(d)
		for _, n := range nodes {
			n.Step(t.Context())
		}
	}
	step(0)
	return nodes, net, step
}

func TestMessagesAReadDoNotGrowWithTheArray(t *testing.T) {
	for _, size := range cases(4, 256, 16) {
		nodes, net, step := manualArray(t, size, noHot)
		for _, want := range []struct {
			read string
			most int64
		}{{"miss", 6}, {"hit", 2}} {
			step(5 * time.Hour)
			for i := range 500 {
				before := net.Stats().Messages
				obj, err := nodes[i%size].Fetch(t.Context(), fmt.Sprint(i), func(context.Context, string) (coopcache.Object, error) { return object("v"), nil })
				if sent := net.Stats().Messages - before; err != nil || sent > want.most || (obj.Tier == coopcache.TierOrigin) != (want.read == "miss") {
					t.Fatalf("%d members: a %s took %d messages: %+v, %v", size, want.read, sent, obj, err)
				}
			}
		}
		step(time.Second)
		before := net.Stats().Messages
		if step(time.Second); net.Stats().Messages-before > int64(2*quorum.MaxWitnesses*size) {
			t.Errorf("%d members: an idle step took %d messages", size, net.Stats().Messages-before)
		}
	}
}

func TestManualArrayNeverWaitsAndRepeatsExactly(t *testing.T) {
	run := func() (transport.NetworkStats, []Stats) {
		nodes, net, step := manualArray(t, 5, func(c *Config) { c.MaxBytes, c.MaxJournalBytes = 20_000, 5000 })
		if err := net.SetLoss(0.02, 0.02); err != nil {
			t.Fatal(err)
		}
		net.Crash("m4")
		for i := range 2000 {
			n, key := nodes[i%4], fmt.Sprint(i*i%97)
			if i%10 == 0 {
				_ = n.Put(t.Context(), key, object("v")) // losses may leave no quorum
			} else if _, err := n.Fetch(t.Context(), key, func(context.Context, string) (coopcache.Object, error) { return object("v"), nil }); err != nil {
				t.Fatal(err)
			}
			if i%20 == 0 {
				step(time.Duration(i) * time.Millisecond)
			}
		}
		var stats []Stats
		for _, n := range nodes {
			stats = append(stats, n.Stats())
		}
		return net.Stats(), stats
	}
	net1, stats1 := run()
	net2, stats2 := run()
	if diff := cmp.Diff(stats1, stats2); net1 != net2 || diff != "" {
		t.Errorf("%+v, then %+v\n%s", net1, net2, diff)
	}
}

func TestBurstOfWritesDoesNotLookLikeMissedWrites(t *testing.T) {
	nodes, _, step := manualArray(t, 4, func(c *Config) { c.MaxJournalBytes = 2000 })
	for i := range 200 {
		if err := nodes[0].Delete(t.Context(), fmt.Sprint(i)); err != nil {
			t.Fatal(err)
		}
	}
	step(time.Second)
	if s := nodes[1].Stats(); s.Resets != 0 || s.JournalBytes > 2000 {
		t.Errorf("%+v", s)
	}
}

func TestChangesThatOverflowTheLogAreRestoredInPages(t *testing.T) {
	nodes, net, step := manualArray(t, 2, func(c *Config) { noHot(c); c.MaxBytes = 1 << 30 })
	const count = 1200
	key := func(i int) string { return fmt.Sprint(i, strings.Repeat("k", coopcache.MaxKeySize-4)) }
	for i := range count {
		if _, err := nodes[0].Fetch(t.Context(), key(i), func(context.Context, string) (coopcache.Object, error) { return object("v"), nil }); err != nil {
			t.Fatal(err)
		}
	}
	for range 4 {
		step(time.Second)
	}
	if s := nodes[0].Stats(); s.LogDropped == 0 || s.Restored == 0 {
		t.Fatalf("the log did not overflow: %+v", s)
	}
	net.Crash("m0")
	for i := range count {
		if _, err := nodes[1].Get(t.Context(), key(i)); err != nil {
			t.Fatalf("object %d: %v", i, err)
		}
	}
}

func TestHooksFollowARequestToItsOwner(t *testing.T) {
	type traceKey struct{}
	var spans []string
	nodes, _, _ := manualArray(t, 2, func(c *Config) {
		c.Copies = 1
		c.Hooks = Hooks{
			Start: func(ctx context.Context, s Span) (context.Context, func(error)) {
				return ctx, func(error) {
					if ctx.Value(traceKey{}) == "trace-7" {
						spans = append(spans, fmt.Sprint(s.Kind, " ", s.Op))
					}
				}
			},
			Inject:  func(ctx context.Context) string { id, _ := ctx.Value(traceKey{}).(string); return id },
			Extract: func(ctx context.Context, id string) context.Context { return context.WithValue(ctx, traceKey{}, id) },
		}
	})
	asker := nodes[slices.Index([]string{"m1", "m0"}, nodes[0].Placer().Owner("k"))]
	ctx := context.WithValue(t.Context(), traceKey{}, "trace-7")
	_, _ = asker.Fetch(ctx, "k", func(context.Context, string) (coopcache.Object, error) { return object("v"), nil })
	want := []string{"serve acquire", "call acquire", "load load", "serve release", "call release", "request fetch"}
	if !slices.Equal(spans, want) {
		t.Errorf("spans ended in the order %q", spans)
	}
}

type resolverFunc func() ([]netip.Addr, error)

func (f resolverFunc) LookupNetIP(context.Context, string, string) ([]netip.Addr, error) { return f() }

func TestDNSListsEachMemberOnceAndLooksUpAtItsInterval(t *testing.T) {
	answer, clock := "10.0.0.2 fd00::1 ::ffff:10.0.0.1 10.0.0.2", vclock.New(time.Unix(1e9, 0))
	dns, err := NewDNS(DNSConfig{Name: "cache.test:7000", Clock: clock, Resolver: resolverFunc(func() (ips []netip.Addr, err error) {
		for ip := range strings.FieldsSeq(answer) {
			ips = append(ips, netip.MustParseAddr(ip))
		}
		if ips == nil {
			err = errors.New("no such host")
		}
		return ips, err
	})})
	if err != nil {
		t.Fatal(err)
	}
	want := func(addrs ...string) {
		t.Helper()
		if got, err := dns.Members(t.Context()); !slices.Equal(got, Addrs(addrs...)) || (err != nil) != (addrs == nil) {
			t.Errorf("got %v, %v; want %v", got, err, addrs)
		}
	}
	want("10.0.0.1:7000", "10.0.0.2:7000")
	answer = "fd00::1"
	want("10.0.0.1:7000", "10.0.0.2:7000")
	clock.Advance(5 * time.Second)
	want("[fd00::1]:7000")
	answer = ""
	clock.Advance(5 * time.Second)
	want()
	for _, bad := range []DNSConfig{{Name: "no-port"}, {Name: "h:0"}, {Name: "h:1", Network: "tcp"}, {Name: "h:1", Interval: -1}} {
		if _, err := NewDNS(bad); !errors.Is(err, coopcache.ErrConfig) {
			t.Errorf("%+v: %v", bad, err)
		}
	}
}

func TestDamagedRecordCostsTheCopies(t *testing.T) {
	disk, _ := store.NewMemory(store.Config{})
	inArray(t, 1, func(c *Config) { c.Store = disk }, func(a *array) {
		a.spreadOld("k")
		a.stop("a")
		saved, err := disk.Get(a.Context(), record.Key("a"))
		a.must(err)
		a.must(disk.Put(a.Context(), record.Key("a"), coopcache.Object{Value: saved.Value[:len(saved.Value)-1]}))
		pass(time.Second)
		a.start("a")
		a.wantValue("k", "", "a")
	})
}
