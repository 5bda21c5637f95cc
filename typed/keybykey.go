package typed

import (
	"context"
	"slices"
	"strings"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/intake"
)

// keyByKey gives batches to a cache that is no [coopcache.Batcher].
type keyByKey struct{ cache coopcache.Cache }

func (k keyByKey) GetMany(ctx context.Context, keys []string) []coopcache.Result {
	results := make([]coopcache.Result, len(keys))
	inParallel(len(keys), func(i int) { results[i].Object, results[i].Err = k.cache.Get(ctx, keys[i]) })
	return results
}

// FetchMany needs distinct keys. A plain cache lends a key's lease only for as long as its
// loader runs. So the loader of each missing key goes on to the next key, the innermost
// loads them all, and each returns its own object on the way out.
//
// This does wait for one lease while it holds others. It cannot deadlock, because
// every such batch takes its keys in sorted order, and no other kind waits with a lease.
func (k keyByKey) FetchMany(ctx context.Context, keys []string, stale []uint64, load coopcache.BatchLoader) []coopcache.Result {
	order := make([]int, len(keys))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int { return strings.Compare(keys[a], keys[b]) })

	results := make([]coopcache.Result, len(keys))
	var held []string
	var loaded []coopcache.Result // one for each of held
	var takeFrom func(next int)
	takeFrom = func(next int) {
		for finished := false; next < len(order); next++ {
			i := order[next]
			results[i].Object, results[i].Err = k.cache.Refresh(ctx, keys[i], intake.Stale(stale, i), func(context.Context, string) (coopcache.Object, error) {
				at := len(held)
				held, finished = append(held, keys[i]), true
				takeFrom(next + 1)
				return loaded[at].Object, loaded[at].Err
			})
			if finished {
				return
			}
		}
		if len(held) > 0 {
			loaded = intake.LoadMany(ctx, held, load)
		}
	}
	takeFrom(0)
	return results
}
