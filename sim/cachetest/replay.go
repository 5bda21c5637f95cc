package cachetest

import (
	"context"
	"slices"
	"strings"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
)

// An Outcome is what a policy did with a run of requests. Each field is keys
// between single blanks, so an Outcome can be compared with ==.
type Outcome struct {
	Hits    string // in the order of the requests
	Evicted string // in order, those that were not admitted included
	Held    string // at the end, sorted
}

// Replay requests keys, which stand between blanks, from a real store with
// room for so many objects, each of size 1. It panics if room is below 1.
func Replay(p policy.Factory, room int, keys string) Outcome {
	if room < 1 {
		panic("cachetest: Replay needs room for at least 1 object")
	}
	var hits, evicted []string
	cache, err := store.NewMemory(store.Config{
		MaxBytes: int64(room), Policy: p,
		Size:    func(string, []byte) int64 { return 1 },
		OnEvict: func(key string, _ coopcache.Object) { evicted = append(evicted, key) },
	})
	if err != nil {
		panic(err) // the factory returned nil
	}
	defer cache.Close()
	var origin Origin
	for key := range strings.FieldsSeq(keys) {
		if obj, err := cache.Fetch(context.Background(), key, origin.Load); err != nil {
			panic(err) // the key is over the limit
		} else if obj.Tier != coopcache.TierOrigin {
			hits = append(hits, key)
		}
	}
	return Outcome{strings.Join(hits, " "), strings.Join(evicted, " "), strings.Join(slices.Collect(cache.Keys()), " ")}
}
