// Package placetest holds the inputs and the checks that the tests of the placers share.
package placetest

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/coopcache/coopcache"
)

// A Builder is a placer's constructor.
type Builder func([]coopcache.Member) (coopcache.Placer, error)

// Of adapts a constructor that returns a concrete type.
func Of[P coopcache.Placer](build func([]coopcache.Member) (P, error)) Builder {
	return func(members []coopcache.Member) (coopcache.Placer, error) { return build(members) }
}

// Must returns the placer of members, or fails the test.
func (build Builder) Must(tb testing.TB, members []coopcache.Member) coopcache.Placer {
	tb.Helper()
	p, err := build(members)
	if err != nil {
		tb.Fatal(err)
	}
	return p
}

// Members returns n members whose names differ by a digit or two. They take the weights in turn.
func Members(n int, weights ...float64) []coopcache.Member {
	members := make([]coopcache.Member, n)
	for i := range members {
		members[i] = coopcache.Member{ID: fmt.Sprintf("cache%d.example.net", i+1), Weight: 1}
		if len(weights) > 0 {
			members[i].Weight = weights[i%len(weights)]
		}
	}
	return members
}

// URLs returns n distinct URLs of 50 bytes.
func URLs(n int) []string {
	urls := make([]string, n)
	for i := range urls {
		urls[i] = fmt.Sprintf("https://cdn.example.com/assets/images/%08d.jpg", i)
	}
	return urls
}

// PeakOverMean returns the greatest ratio of a member's keys to its share by weight.
func PeakOverMean(p coopcache.Placer, members []coopcache.Member, keys []string) float64 {
	counts := map[string]float64{}
	for _, key := range keys {
		counts[p.Owner(key)]++
	}
	peak := 0.0
	for _, m := range members {
		peak = max(peak, counts[m.ID]/float64(len(keys))/share(members, m.ID))
	}
	return peak
}

// share returns a member's part of the weight that is up.
func share(members []coopcache.Member, id string) float64 {
	var own, total float64
	for _, m := range members {
		if m.Down {
			continue
		}
		total += m.Weight
		if m.ID == id {
			own = m.Weight
		}
	}
	return own / total
}

// Digest sums up the owner and the first three owners of keys of every length
// that xxh3 treats differently, with bytes over 127 among them.
func Digest(p coopcache.Placer) string {
	sum := sha256.New()
	keys := URLs(3000)
	for n := range 300 {
		keys = append(keys, strings.Repeat("é/x", 600)[:n], strings.Repeat("é/x", 600)[:8*n])
	}
	for _, key := range keys {
		fmt.Fprintln(sum, p.Owner(key), p.AppendOwners(nil, key, 3))
	}
	return fmt.Sprintf("%x", sum.Sum(nil)[:8])
}
