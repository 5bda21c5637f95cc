package peers

import (
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/tulip"
)

const primaryBits = 10

// primaries says for each range of hashes whether this node is the primary, so that
// a hit need not hash its key again and search the layout.
type primaries [1 << primaryBits]share

type share uint8

const (
	someKeys share = iota // the placer must be asked
	allKeys
	noKeys
)

// newPrimaries knows only Tulip layouts that hash the whole key.
func newPrimaries(placer coopcache.Placer, self string) *primaries {
	const url = "http://host/directory/file?query"
	t := new(primaries)
	layout, ok := placer.(*tulip.Layout)
	if !ok || layout.Hash(url) != xxh3.HashString(url) {
		return t
	}
	const rest = 64 - primaryBits
	for _, s := range layout.Subsets() {
		mine := noKeys
		if slices.Equal(layout.AppendOwnersAt(nil, s.First, 1), []string{self}) {
			mine = allKeys
		}
		for i := s.First>>rest + 1; i < s.Last>>rest; i++ { // the ranges at its ends may be shared
			t[i] = mine
		}
	}
	return t
}

// IsPrimary reports whether this node is the key's primary. The hash is the key's XXH3.
func (v *View) IsPrimary(key string, hash uint64) bool {
	if s := v.primary[hash>>(64-primaryBits)]; s != someKeys {
		return s == allKeys
	}
	return v.Placer.Owner(key) == v.self
}

// SurelyPrimary reports whether IsPrimary would say yes without asking the placer.
func (v *View) SurelyPrimary(hash uint64) bool { return v.primary[hash>>(64-primaryBits)] == allKeys }
