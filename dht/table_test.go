package dht

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestHashIsTheStartOfSHA1(t *testing.T) {
	// FIPS 180's example, without its last 32 bits.
	if got, want := Hash("abc").String(), "a9993e364706816aba3e25717850c26c"; got != want {
		t.Errorf("Hash(abc) = %s, want %s", got, want)
	}
}

// edgyID draws IDs that share long prefixes, tie, and lie at the ends of the circle.
var edgyID = rapid.Custom(func(t *rapid.T) (id ID) {
	edge := rapid.SampledFrom([]byte{0, 1, 2, 0x7f, 0x80, 0x81, 0xfe, 0xff})
	fill := rapid.SampledFrom([]byte{0, 0xff}).Draw(t, "fill")
	for i := range id {
		id[i] = fill
	}
	for _, i := range []int{0, 8, 15} {
		id[i] = edge.Draw(t, "byte")
	}
	return id
})

func drawPeers(t *rapid.T) (peers []Peer) {
	for i, id := range rapid.SliceOfNDistinct(edgyID, 1, 40, rapid.ID).Draw(t, "ids") {
		peers = append(peers, Peer{id, fmt.Sprint("peer", i)})
	}
	return peers
}

func tableOf(self Peer, leafSize int, peers []Peer) *table {
	tab := newTable(self, leafSize, nil)
	for _, p := range peers {
		tab.add(p)
	}
	return &tab
}

func TestLeafSetKeepsTheNearestOnEachSide(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		peers, half := drawPeers(t), rapid.IntRange(1, 8).Draw(t, "half")
		leaves := tableOf(peers[0], 2*half, peers).leaves

		sorted := slices.SortedFunc(slices.Values(peers), comparePeers)
		at := slices.Index(sorted, peers[0])
		want := slices.Concat(sorted[at+1:], sorted[:at])
		if len(want) > 2*half {
			want = slices.Delete(want, half, len(want)-half)
		}
		if !slices.Equal(leaves.peers, want) {
			t.Fatalf("the leaves are %v, want %v", leaves.peers, want)
		}

		key, count := edgyID.Draw(t, "key"), rapid.IntRange(0, 20).Draw(t, "count")
		slices.SortFunc(want, comparePeers)
		if got, want := leaves.nearest(key, count, nil), closest(want, key, count); !slices.Equal(got, want) {
			t.Fatalf("nearest = %v, want %v", got, want)
		}
	})
}

func TestTablesRouteToTheClosestByReferralsThatAnAskerAccepts(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		peers, key := drawPeers(t), edgyID.Draw(t, "key")
		leafSize := 2 * rapid.IntRange(1, 4).Draw(t, "half")
		w, at := &walk{caller: &caller{}, find: request{key: key}}, hop{Peer: peers[0]}
		for {
			next := tableOf(at.Peer, leafSize, peers).nextHop(key, at.closerOnly, nil)
			if next == at.Peer {
				break
			}
			if err := w.follow(at, next); err != nil {
				t.Fatal(err)
			}
			at = w.path[len(w.path)-1]
		}
		slices.SortFunc(peers, comparePeers)
		if want := closest(peers, key, 1)[0]; at.Peer != want {
			t.Fatalf("the route ended at %v, want %v", at.Peer, want)
		}
	})
}
