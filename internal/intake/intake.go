// Package intake holds what every cache does to an object on its way in.
package intake

import (
	"bytes"
	"context"
	"errors"

	"github.com/coopcache/coopcache"
)

// Load runs a loader, and marks its object as fresh from the origin and not yet stored.
// The object comes with a nil error or with [coopcache.ErrPrivate], which has no size limit.
func Load(ctx context.Context, key string, load coopcache.Loader) (coopcache.Object, error) {
	obj, err := load(ctx, key)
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
