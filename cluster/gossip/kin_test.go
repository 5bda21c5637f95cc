package gossip

import (
	"bytes"
	"reflect"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/testenv"
)

func TestProcessAtADeadMembersAddressStaysAStranger(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		stop     func(*Group)
		id       string
		seedless bool
	}{
		"after a close":                {func(g *Group) { g.Close() }, "y", false},
		"after a kill":                 {crash, "y", false},
		"under its ID":                 {crash, "peer-c", false},
		"with no seeds":                {crash, "y", true},
		"with no seeds and its old ID": {crash, "peer-c", true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, cut := join(t, config("a"))
			b, _ := join(t, config("b", a))
			unnamed := config("c", a)
			unnamed.Self.ID = ""
			dead, _ := join(t, unnamed)
			x, _ := join(t, config("x"))
			wantList(t, "a b peer-c", a, b, dead)

			c.stop(dead)
			cfg := config(c.id, x)
			if cfg.Addr, cfg.Self.Addr = dead.Addr(), "peer-c"; c.seedless {
				cfg.SeedAddrs = nil
			}
			stranger, _ := join(t, cfg)
			var tries atomic.Int64
			cut.Store(new(func(addr string) bool {
				if addr == stranger.Addr() {
					tries.Add(1)
				}
				return false
			}))
			testenv.Eventually(t, "the address has been tried often", func() bool { return tries.Load() > 80 })
			wantList(t, "a b peer-c-", a, b)
			if members, _ := stranger.Members(t.Context()); slices.ContainsFunc(members, func(m coopcache.Member) bool { return m.ID == "a" }) {
				t.Errorf("the stranger lists %q", describe(members))
			}
		})
	}
}

func TestRestartedMemberIsFoundThoughItsSeedIsGone(t *testing.T) {
	t.Parallel()
	a, _ := join(t, config("a"))
	b, _ := join(t, config("b", a))
	c, _ := join(t, config("c", a))
	wantList(t, "a b c", a, b, c)
	crash(a)
	crash(b)
	wantList(t, "a- b- c", c)
	again := config("b", a)
	again.Addr = b.Addr()
	b, _ = join(t, again)
	wantList(t, "a- b c", b, c)
}

func TestOneSeedJoinsTwoWholeArrays(t *testing.T) {
	t.Parallel()
	a, _ := join(t, config("a"))
	b, _ := join(t, config("b", a))
	x, _ := join(t, config("x"))
	y, _ := join(t, config("y", x))
	wantList(t, "a b", a, b)
	wantList(t, "x y", x, y)
	bridge, _ := join(t, config("m", b, y))
	wantList(t, "a b m x y", a, b, x, y, bridge)
}

func TestForgottenMemberLeavesEveryListUntilItRunsAgain(t *testing.T) {
	t.Parallel()
	for _, declared := range []bool{true, false} {
		a, _ := join(t, config("a"))
		b, _ := join(t, config("b", a))
		c, _ := join(t, config("c", a))
		wantList(t, "a b c", a, b, c)
		if crash(c); declared {
			wantList(t, "a b c-", a, b)
		}
		a.Forget("c")
		wantList(t, "a b", a, b)
		c, _ = join(t, config("c", b))
		wantList(t, "a b c", a, b, c)
	}
}

func FuzzKnockDecodesOrIsRefused(f *testing.F) {
	f.Add(knock{tokens{1, 2}, "g:1", "a", []uint64{3}}.encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		if first, ok := decodeKnock(b); ok {
			if second, ok := decodeKnock(first.encode()); !ok || !reflect.DeepEqual(first, second) {
				t.Fatalf("%+v became %+v", first, second)
			}
		}
	})
}

func TestKnockAndTokensKeepTheirBytes(t *testing.T) {
	const goldenTokens = "0000000000000001 0000000000000002"
	if got := (knock{tokens{1, 2}, "g:1", "a", []uint64{3}}).encode(); !bytes.Equal(got, unhex("01"+goldenTokens+"03673a31 0161 01 0000000000000003")) {
		t.Errorf("a knock is %x", got)
	}
	if r := readMeta(unhex(goldenMeta + goldenTokens)); r.tokens != (tokens{1, 2}) || r.elder || !readMeta(unhex(goldenMeta)).elder {
		t.Errorf("read %+v", r)
	}
}
