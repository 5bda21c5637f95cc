// Package intake holds what every cache does to an object on its way in.
package intake

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/coopcache/coopcache"
)

// ErrTextMatters is wrapped beside [coopcache.ErrNotFound] to ask a cache to give its waiters
// the text of the loader's error and not the bare sentinel.
var ErrTextMatters = errors.New("coopcache: the waiters need this error's text")

// Load runs a loader, and marks its object as fresh from the origin and not yet stored.
// The object comes with a nil error or with [coopcache.ErrPrivate], which has no size limit.
func Load(ctx context.Context, key string, load coopcache.Loader) (coopcache.Object, error) {
	obj, err := load(ctx, key)
	return admit(key, obj, err)
}

// LoadMany is Load for a batch. It returns one result for each key, whatever the loader does.
func LoadMany(ctx context.Context, keys []string, load coopcache.BatchLoader) []coopcache.Result {
	loaded, results := load(ctx, keys), make([]coopcache.Result, len(keys))
	for i, key := range keys {
		if r := &results[i]; len(loaded) == len(keys) {
			r.Object, r.Err = admit(key, loaded[i].Object, loaded[i].Err)
		} else {
			r.Err = fmt.Errorf("coopcache: the loader returned %d results for %d keys; want one for each", len(loaded), len(keys))
		}
	}
	return results
}

// Stale returns the stale version of a batch's key i.
func Stale(stale []uint64, i int) uint64 {
	if i >= len(stale) {
		return 0
	}
	return stale[i]
}

func admit(key string, obj coopcache.Object, err error) (coopcache.Object, error) {
	if err == nil {
		err = coopcache.CheckSize(key, obj.Value)
	}
	if err != nil && !errors.Is(err, coopcache.ErrPrivate) {
		return coopcache.Object{}, err
	}
	obj.Version, obj.Tier = 0, coopcache.TierOrigin
	return obj, err
}

// Trim copies a value that was cut from a much larger buffer, all of which it would keep alive.
func Trim(value []byte) []byte {
	if n := len(value); cap(value) > n+n/4+16 {
		return bytes.Clone(value)
	}
	return value
}
