package gossip

import (
	"errors"
	"log/slog"
	"math"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/memberlist"
	"go.uber.org/goleak"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/internal/testenv"
)

func TestMain(m *testing.M) {
	// A probe that is under way at Shutdown, its own or another's, runs to its timeout.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/hashicorp/memberlist.(*Memberlist).probeNode"),
		goleak.IgnoreAnyFunction("github.com/hashicorp/memberlist.(*Memberlist).sendPingAndWaitForAck"),
		goleak.IgnoreAnyFunction("github.com/hashicorp/memberlist.(*Memberlist).handleIndirectPing.func2"))
}

func config(id string, seeds ...*Group) Config {
	cfg := Config{
		Self: coopcache.Member{ID: id, Addr: "peer-" + id}, ProbeInterval: 50 * time.Millisecond,
		Logger: slog.New(slog.DiscardHandler),
	}
	for _, g := range seeds {
		cfg.SeedAddrs = append(cfg.SeedAddrs, g.Addr())
	}
	return cfg
}

// A cable loses what a member sends to the addresses that cut picks.
type cable struct {
	memberlist.Transport
	cut *atomic.Pointer[func(addr string) bool]
}

func (c cable) isCut(addr string) bool { f := c.cut.Load(); return f != nil && (*f)(addr) }

func (c cable) WriteTo(b []byte, addr string) (time.Time, error) {
	if c.isCut(addr) {
		return time.Now(), nil
	}
	return c.Transport.WriteTo(b, addr)
}

func (c cable) DialTimeout(addr string, timeout time.Duration) (net.Conn, error) {
	if c.isCut(addr) {
		return nil, errors.New("cable is cut")
	}
	return c.Transport.DialTimeout(addr, timeout)
}

func join(t *testing.T, cfg Config) (*Group, *atomic.Pointer[func(string) bool]) {
	t.Helper()
	cut := new(atomic.Pointer[func(string) bool])
	cfg.Array += t.Name() // a port that one test frees may go to another
	g, err := start(cfg, func(tr memberlist.Transport) memberlist.Transport { return cable{tr, cut} })
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { g.Close() })
	return g, cut
}

func crash(g *Group) {
	g.closeOnce.Do(func() {
		g.loops.Stop()
		_ = g.list.Shutdown()
	})
}

// describe gives a list as "a b- c", where b is down.
func describe(members []coopcache.Member) string {
	var ids []string
	for _, m := range members {
		if m.Down {
			m.ID += "-"
		}
		ids = append(ids, m.ID)
	}
	return strings.Join(ids, " ")
}

func wantList(t *testing.T, want string, groups ...*Group) {
	t.Helper()
	for _, g := range groups {
		testenv.Eventually(t, g.cfg.Self.ID+" lists "+want, func() bool {
			members, _ := g.Members(t.Context())
			return describe(members) == want
		})
	}
}

func TestFailedMemberKeepsItsPlaceAndComesBackElsewhere(t *testing.T) {
	t.Parallel()
	a, _ := join(t, config("a"))
	b, _ := join(t, config("b", a))
	watcher := config("", a)
	watcher.Client = true
	client, _ := join(t, watcher)
	wantList(t, "a b", a, b, client)
	crash(b)
	wantList(t, "a b-", a, client)
	c, _ := join(t, config("c", a))
	wantList(t, "a b- c", a, c, client)

	moved := config("b", c)
	moved.Self.Addr, moved.Self.Weight = "elsewhere", 2.5
	b, _ = join(t, moved)
	wantList(t, "a b c", a, b, c, client)
	if members, _ := a.roster.members(); members[1].Addr != "elsewhere" || members[1].Weight != 2.5 {
		t.Errorf("b is %+v", members[1])
	}
}

func TestCloseIsDownAndLeaveIsRemoval(t *testing.T) {
	t.Parallel()
	slow := func(cfg Config) Config { cfg.ProbeInterval = 200 * time.Millisecond; return cfg }
	a, _ := join(t, slow(config("a")))
	b, _ := join(t, slow(config("b", a)))
	c, _ := join(t, slow(config("c", a)))
	wantList(t, "a b c", a, b, c)
	if err := errors.Join(c.Leave(t.Context()), b.Close(), b.Close()); err != nil {
		t.Fatal(err)
	}
	wantList(t, "a b-", a)
	if _, err := b.Members(t.Context()); !errors.Is(err, coopcache.ErrClosed) || a.Stats().MembersDown != 1 {
		t.Errorf("%v, %+v", err, a.Stats())
	}
}

func TestPartitionHealsAfterBothSidesHaveForgotten(t *testing.T) {
	t.Parallel()
	var groups []*Group
	var cuts []*atomic.Pointer[func(string) bool]
	for _, id := range []string{"a", "b", "c", "d"} {
		cfg := config(id, groups[:min(1, len(groups))]...)
		cfg.DownTime, cfg.Secret = 200*time.Millisecond, []byte("sixteen or more bytes")
		g, cut := join(t, cfg)
		groups, cuts = append(groups, g), append(cuts, cut)
	}
	wantList(t, "a b c d", groups...)
	for i, cut := range cuts {
		across := func(addr string) bool { return addr != groups[i^1].Addr() }
		cut.Store(&across)
	}
	wantList(t, "a b", groups[:2]...)
	wantList(t, "c d", groups[2:]...)
	for _, cut := range cuts {
		cut.Store(nil)
	}
	wantList(t, "a b c d", groups...)
}

func TestMemberWithoutSeedsIsFoundBeforeItsRestartReturns(t *testing.T) {
	t.Parallel()
	// New waits for a ProbeInterval. The others' is shorter, so that a busy machine cannot make them late.
	for name, stop := range map[string]func(*Group){"closed": func(g *Group) { g.Close() }, "killed": crash} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, _ := join(t, config("a"))
			b, _ := join(t, config("b", a))
			wantList(t, "a b", a, b)
			stop(a)
			again := config("a")
			again.Addr, again.ProbeInterval = a.Addr(), time.Minute
			a, _ = join(t, again)
			defer crash(a) // a goodbye would take its time too
			if members, _ := a.Members(t.Context()); describe(members) != "a b" {
				t.Errorf("it starts with the list %q", describe(members))
			}
		})
	}
}

func TestLookingFindsTheSuccessorOfAKilledSeed(t *testing.T) {
	t.Parallel()
	a, _ := join(t, config("a"))
	b, _ := join(t, config("b", a))
	wantList(t, "a b", a, b)
	b.loops.Stop()
	b.loops = loop.NewGroup(coopcache.SystemClock{}) // with no rejoin
	crash(a)
	again := config("a")
	again.Addr = a.Addr()
	a, _ = join(t, again)
	testenv.Eventually(t, "the new run has been found", func() bool {
		b.look(t.Context())
		return a.Stats().Members == 2
	})
}

func TestStrangersCannotJoin(t *testing.T) {
	t.Parallel()
	secret := []byte("sixteen or more bytes")
	cfg := config("a")
	cfg.Secret = secret
	a, _ := join(t, cfg)
	for _, c := range []Config{{}, {Secret: []byte("some other long secret")}, {Secret: secret, Array: "other"}} {
		cfg := config("b", a)
		cfg.Secret, cfg.Array = c.Secret, c.Array
		b, _ := join(t, cfg)
		if s := b.Stats(); s.JoinErrors == 0 || s.Members != 1 || a.Stats().Members != 1 {
			t.Errorf("with secret %q and name %q: %+v", c.Secret, c.Array, s)
		}
	}
	if !strings.HasPrefix(a.Addr(), "127.0.0.1:") {
		t.Errorf("the default address is %s", a.Addr())
	}
}

func TestBadConfigIsRefusedBeforeBinding(t *testing.T) {
	for want, change := range map[string]func(*Config){
		"needs a secret":  func(c *Config) { c.Addr = ":0" },
		"every interface": func(c *Config) { c.Addr, c.Insecure = "0.0.0.0:0", true },
		"0 bytes":         func(c *Config) { c.Secret = []byte{} },
		"not host:port":   func(c *Config) { c.SeedAddrs = []string{"no-port"} },
		"has a zone":      func(c *Config) { c.Addr = "[::1%lo]:0" },
		"missing port":    func(c *Config) { c.Addr = "127.0.0.1" },
		"transport":       func(c *Config) { c.Self.Addr = "" },
		"at most 200":     func(c *Config) { c.Self.ID = strings.Repeat("x", 201) },
		"weight":          func(c *Config) { c.Self.Weight = math.NaN() },
		"ProbeInterval":   func(c *Config) { c.ProbeInterval = -1 },
	} {
		cfg := config("a")
		change(&cfg)
		if _, err := New(cfg); !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error with %q, got %v", want, err)
		}
	}
}

func FuzzRosterAlwaysGivesAValidList(f *testing.F) {
	r := newRoster(run{member: coopcache.Member{ID: "a", Addr: "x"}, started: 1}, time.Hour)
	r.noteLocked(absence{run{member: coopcache.Member{ID: "b", Weight: 2}}, time.Now()})
	f.Add(r.NodeMeta(0), r.LocalState(false))
	f.Fuzz(func(t *testing.T, meta, state []byte) {
		r := newRoster(run{}, time.Hour)
		r.NotifyJoin(&memberlist.Node{Name: "n", Meta: meta})
		r.MergeRemoteState(state, false)
		members, _ := r.members()
		for i, m := range members {
			if m.ID == "" || !(m.Weight >= 0) || i > 0 && members[i-1].ID >= m.ID {
				t.Fatalf("members %+v", members)
			}
		}
	})
}
