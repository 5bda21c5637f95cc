package bench

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/hashring"
	"github.com/coopcache/coopcache/internal/placetest"
	"github.com/coopcache/coopcache/rendezvous"
	dgryski "github.com/dgryski/go-rendezvous"
	"github.com/golang/groupcache/consistenthash"
	"github.com/zeebo/xxh3"
)

const placementKeys = 1 << 16

var placementSizes = []int{8, 64, 512}

func mustPlacer[P coopcache.Placer](p P, err error) P {
	if err != nil {
		panic(err)
	}
	return p
}

// contenders returns each lookup among n members as a func value, so that none is inlined.
func contenders(n int) map[string]func(string) string {
	members := placetest.Members(n)
	var ids []string
	for _, m := range members {
		ids = append(ids, m.ID)
	}
	peerRing := consistenthash.New(50, nil)
	peerRing.Add(ids...)
	fourClasses := placetest.Members(n, 1, 2, 3, 4)
	allDistinct := placetest.Members(n)
	for i := range allDistinct {
		allDistinct[i].Weight = float64(1000 + i)
	}
	return map[string]func(string) string{
		"xxh3":              func(key string) string { return key[xxh3.HashString(key)&1:] },
		"groupcache":        peerRing.Get,
		"ring":              mustPlacer(hashring.New(members)).Owner,
		"ring-4-weights":    mustPlacer(hashring.New(fourClasses)).Owner,
		"go-rendezvous":     dgryski.New(ids, xxh3.HashString).Lookup,
		"table":             mustPlacer(rendezvous.New(members)).Owner,
		"table-4-weights":   mustPlacer(rendezvous.New(fourClasses)).Owner,
		"table-all-weights": mustPlacer(rendezvous.New(allDistinct)).Owner,
		"jump":              mustPlacer(hashring.NewJump(members)).Owner,
		"nginx":             mustPlacer(hashring.NewNginx(members)).Owner,
		"carp":              mustPlacer(rendezvous.NewCARP(members)).Owner,
		"squid":             mustPlacer(rendezvous.NewSquid(members)).Owner,
		"ring-2-owners":     secondOwner(mustPlacer(hashring.New(members))),
		"table-2-owners":    secondOwner(mustPlacer(rendezvous.New(members))),
	}
}

// BenchmarkPlacement looks up 65,536 distinct 50-byte URLs in turn.
func BenchmarkPlacement(b *testing.B) {
	keys := (*[placementKeys]string)(placetest.URLs(placementKeys))
	for _, n := range placementSizes {
		owners := contenders(n)
		for _, name := range slices.Sorted(maps.Keys(owners)) {
			b.Run(fmt.Sprintf("%s/%d", name, n), func(b *testing.B) {
				b.ReportAllocs()
				owner := owners[name]
				for i := range b.N {
					if owner(keys[uint16(i)]) == "" {
						b.Fatal("no owner")
					}
				}
			})
		}
	}
}

func secondOwner(p coopcache.Placer) func(string) string {
	buf := make([]string, 0, 2)
	return func(key string) string { return p.AppendOwners(buf, key, 2)[1] }
}

// BenchmarkNewPlacer is the price of a change of members.
func BenchmarkNewPlacer(b *testing.B) {
	for _, n := range placementSizes {
		members := placetest.Members(n)
		b.Run(fmt.Sprint("ring/", n), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				mustPlacer(hashring.New(members))
			}
		})
		b.Run(fmt.Sprint("table/", n), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				mustPlacer(rendezvous.New(members))
			}
		})
	}
}

// BenchmarkPlacerRatios times each pair of contenders in alternate passes over the
// keys and reports the median ratio, which holds steady on a machine whose speed drifts.
func BenchmarkPlacerRatios(b *testing.B) {
	keys := placetest.URLs(placementKeys)
	for _, n := range placementSizes {
		owners := contenders(n)
		for _, pair := range [][2]string{
			{"groupcache", "ring"},
			{"go-rendezvous", "table"},
			{"table-4-weights", "table"},
			{"ring", "xxh3"},
		} {
			b.Run(fmt.Sprintf("%s:%s/%d", pair[0], pair[1], n), func(b *testing.B) {
				var slow, fast, ratios []float64
				for b.Loop() {
					s, f := timePass(owners[pair[0]], keys), timePass(owners[pair[1]], keys)
					slow, fast, ratios = append(slow, s), append(fast, f), append(ratios, s/f)
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(medianOf(slow), "first-ns")
				b.ReportMetric(medianOf(fast), "second-ns")
				b.ReportMetric(medianOf(ratios), "ratio")
			})
		}
	}
}

// timePass returns the nanoseconds of a lookup, after a pass that warms the processor's caches.
func timePass(owner func(string) string, keys []string) float64 {
	var start time.Time
	for range 2 {
		start = time.Now()
		for _, key := range keys {
			if owner(key) == "" {
				panic("no owner")
			}
		}
	}
	return float64(time.Since(start)) / float64(len(keys))
}

func medianOf(values []float64) float64 {
	slices.Sort(values)
	return values[len(values)/2]
}
