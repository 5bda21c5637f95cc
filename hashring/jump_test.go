package hashring

import (
	"errors"
	"strings"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/placetest"
	jump "github.com/dgryski/go-jump"
	"github.com/zeebo/xxh3"
)

var buildJump = placetest.Of(NewJump)

func TestJump(t *testing.T) { placetest.Contract(t, buildJump) }

func TestGoldenJump(t *testing.T) {
	placetest.Golden(t, buildJump, placetest.Members(3), "6a20f1251047a1e2")
	placetest.Golden(t, buildJump, placetest.Members(2000), "5315868ac96ffe1f")
}

func TestJumpIsPlainJumpHashWhenAllAreUp(t *testing.T) {
	members := placetest.Members(37)
	p := buildJump.Must(t, members)
	for _, key := range placetest.URLs(1000) {
		if got, want := p.Owner(key), members[jump.Hash(xxh3.HashString(key), 37)].ID; got != want {
			t.Fatalf("%q belongs to %s; want %s", key, got, want)
		}
	}
}

func TestJumpSpreadsAMiddleMembersKeys(t *testing.T) {
	placetest.Spreads(t, buildJump, placetest.Members(8), 3, 0.1)
}

func TestJumpGrowsAtTheEndWhileAMemberIsDown(t *testing.T) {
	members := placetest.Members(9)
	members[3].Down = true
	placetest.Moves(t, buildJump, members[:8], members, members[8].ID, placetest.URLs(20_000))
}

func TestJumpStaysEvenWhenNearlyAllAreDown(t *testing.T) {
	members := placetest.Members(200)
	for i := range members {
		members[i].Down = i < 100 || i > 103
	}
	if peak := placetest.PeakOverMean(buildJump.Must(t, members), members[100:104], placetest.URLs(8000)); peak > 1.1 {
		t.Errorf("peak over mean is %.2f", peak)
	}
}

func TestJumpRefusesUnequalWeights(t *testing.T) {
	_, err := NewJump([]coopcache.Member{{ID: "a"}, {ID: "b", Weight: 1}, {ID: "big", Weight: 2}})
	if !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), `"big"`) {
		t.Errorf("got %v", err)
	}
}
