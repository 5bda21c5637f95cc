package cachetest_test

import (
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/tulip"
	"github.com/coopcache/coopcache/hashring"
	"github.com/coopcache/coopcache/rendezvous"
	"github.com/coopcache/coopcache/sim/cachetest"
	"github.com/coopcache/coopcache/store/disk"
)

func TestOurPlacersConform(t *testing.T) {
	type members = []coopcache.Member
	all := cachetest.Promises{Weights: true, AnyOrder: true, FewMoves: true, AllOwners: true}
	for name, tc := range map[string]struct {
		build    func(members) (coopcache.Placer, error)
		promises cachetest.Promises
	}{
		"ring":    {hashring.Placer(), all},
		"jump":    {func(m members) (coopcache.Placer, error) { return hashring.NewJump(m) }, cachetest.Promises{FewMoves: true, AllOwners: true}},
		"nginx":   {func(m members) (coopcache.Placer, error) { return hashring.NewNginx(m) }, cachetest.Promises{Weights: true, FewMoves: true, AllOwners: true}},
		"table":   {rendezvous.Placer(), all},
		"carp":    {func(m members) (coopcache.Placer, error) { return rendezvous.NewCARP(m) }, all},
		"squid":   {func(m members) (coopcache.Placer, error) { return rendezvous.NewSquid(m) }, cachetest.Promises{Weights: true, AllOwners: true}},
		"bounded": {boundedSnapshot, all},
		"tulip":   {tulip.Placer(), cachetest.Promises{Weights: true, AnyOrder: true, AllOwners: true}},
	} {
		if err := cachetest.TestPlacer(tc.build, tc.promises); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func boundedSnapshot(members []coopcache.Member) (coopcache.Placer, error) {
	ring, err := hashring.New(members)
	if err != nil {
		return nil, err
	}
	bounded, err := hashring.NewBounded(ring, members, hashring.DefaultBound)
	if err != nil {
		return nil, err
	}
	return bounded.Snapshot(), nil
}

func TestDiskConforms(t *testing.T) {
	err := cachetest.TestStore(func(clock coopcache.Clock) (coopcache.Store, error) {
		return disk.Open(disk.Config{Dir: t.TempDir(), MaxBytes: 4 << 20, Clock: clock})
	})
	if err != nil {
		t.Error(err)
	}
}
