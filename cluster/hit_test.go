package cluster

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/tulip"
	"github.com/coopcache/coopcache/internal/pinned"
	"github.com/coopcache/coopcache/rendezvous"
)

func TestHitsAtHomeAllocateNothingAndAreCounted(t *testing.T) {
	for name, placer := range map[string]PlacerFunc{"tulip": nil, "by host": tulip.Placer(tulip.WithHashBy(tulip.ByHost)), "rendezvous": rendezvous.Placer()} {
		nodes, net, _ := manualArray(t, 3, func(c *Config) { c.Placer = placer })
		n, owned := nodes[0], 0
		load := func(context.Context, string) (coopcache.Object, error) { return object("v"), nil }
		var keys []string
		for i := range 3000 {
			if keys = append(keys, fmt.Sprint("http://h", i, "/page")); n.Placer().Owner(keys[i]) == "m0" {
				owned++
			}
		}
		sweep := func() {
			for _, key := range keys {
				if obj, err := n.Fetch(t.Context(), key, load); err != nil || string(obj.Value) != "v" {
					t.Fatalf("%s: %q, %v", name, obj.Value, err)
				}
			}
		}
		sweep()
		sweep()
		before, messages := n.Stats(), net.Stats().Messages
		allocs := testing.AllocsPerRun(1, sweep) // which sweeps twice
		s := n.Stats()
		if local, hot := s.LocalHits-before.LocalHits, s.HotHits-before.HotHits; allocs > 0 || net.Stats().Messages != messages ||
			local != int64(2*owned) || hot != int64(2*(len(keys)-owned)) || s.Reads-before.Reads != local+hot {
			t.Errorf("%s: %v allocations, %d local and %d hot hits of which it owns %d, in %+v", name, allocs, local, hot, owned, s)
		}
	}
}

func TestPinnedKeyIsDuplicatedAtOnceAndKeptWithoutHotCopies(t *testing.T) {
	inArray(t, 3, func(c *Config) { c.MaxHotBytes, c.LogInterval = -1, time.Hour }, func(a *array) {
		key := pinned.Prefix + "list"
		owners := a.node("a").Placer().AppendOwners(nil, key, 3)
		a.must(a.node("a").Put(a.Context(), key, object("v")))
		pass(20 * time.Millisecond)
		a.wantValue(key, "v", owners[2], owners[2])
		if s := a.node(owners[2]).Stats(); s.HotHits != 1 || a.stored(owners[1]) != 1 {
			a.Errorf("%d hot hits, and the secondary holds %d objects", s.HotHits, a.stored(owners[1]))
		}
		a.must(a.node("a").Delete(a.Context(), key))
		a.wantValue(key, "", a.ids()...)
	})
}
