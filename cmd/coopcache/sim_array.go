package main

import (
	"cmp"
	"flag"
	"fmt"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/cluster/tulip"
	"github.com/coopcache/coopcache/sim"
)

// A simArray is an array, with the names of the settings that JSON cannot hold.
type simArray struct {
	sim.Array
	PlacerName string `json:"placer"`
	HashByName string `json:"hash_by"`
}

// simArrayFlags are the settings of -scheme array.
type simArrayFlags struct {
	members, placers, hashBy, local commaList
	copies                          *commaList
	localShare                      string
	localAge                        time.Duration
}

func registerArray(flags *flag.FlagSet) func() ([]simVariant, error) {
	f := &simArrayFlags{copies: flags.Lookup("copies").Value.(*commaList)}
	flags.Var(&f.members, "members", "array: `counts` of members (default 4)")
	flags.Var(&f.placers, "placer", "array: `algorithms` that divide the keys: "+placeAlgorithms+" (default tulip)")
	flags.Var(&f.hashBy, "hash-by", "array: the `parts` of a URL that decide its owners: key, directory or host (default key)")
	flags.Var(&f.local, "local", "array: local `caches`: on, objects (without their clusters) or off (default on)")
	flags.StringVar(&f.localShare, "local-share", "12.5%", "array: the `share` of -size that is the local cache")
	flags.DurationVar(&f.localAge, "local-age", time.Minute, "array: how long the local cache serves a copy")
	return f.variants
}

func (f *simArrayFlags) variants() ([]simVariant, error) {
	share, ok := parsePercent(f.localShare)
	if !ok || share == 0 || share == 1 || f.localAge <= 0 {
		return nil, usagef("-local-share is %q and -local-age %v; want a percentage between 0 and 100%%, and a time above 0", f.localShare, f.localAge)
	}
	members, membersErr := parseCounts("members", f.members, 4, sim.MaxMembers)
	placers, placersErr := parseChoices("placer", f.placers, "tulip", "rendezvous", "ring", "jump", "nginx", "carp", "squid")
	copies, copiesErr := parseCounts("copies", *f.copies, 2, cluster.MaxCopies)
	parts, partsErr := parseChoices("hash-by", f.hashBy, "key", "directory", "host")
	locals, localsErr := parseChoices("local", f.local, sim.LocalOn, sim.LocalObjects, sim.LocalOff)
	if err := cmp.Or(membersErr, placersErr, copiesErr, partsErr, localsErr); err != nil {
		return nil, err
	}
	arrays := []simArray{{Array: sim.Array{LocalShare: share, LocalAge: f.localAge}}}
	arrays = vary(arrays, members, func(a *simArray, n int) { a.Members = n })
	arrays = vary(arrays, placers, func(a *simArray, name string) {
		a.PlacerName, a.Placer = name, func(m []coopcache.Member) (coopcache.Placer, error) { return newPlacer(name, m) }
	})
	arrays = vary(arrays, copies, func(a *simArray, n int) { a.Copies = n })
	arrays = vary(arrays, parts, func(a *simArray, name string) {
		a.HashByName, a.HashBy = name, keyParts()[name]
	})
	arrays = vary(arrays, locals, func(a *simArray, local sim.LocalCache) { a.Local = local })
	variants := make([]simVariant, len(arrays))
	for i, a := range arrays {
		variants[i] = simVariant{a.label(), a}
	}
	return variants, nil
}

// vary returns each array with each value.
func vary[T any](arrays []simArray, values []T, set func(*simArray, T)) (varied []simArray) {
	for _, a := range arrays {
		for _, v := range values {
			set(&a, v)
			varied = append(varied, a)
		}
	}
	return varied
}

func (a simArray) label() string {
	label := fmt.Sprintf("array %d/%d %s", a.Members, a.Copies, a.PlacerName)
	if a.HashBy != tulip.ByKey {
		label += " by " + a.HashByName
	}
	return label + " local=" + string(a.Local)
}
