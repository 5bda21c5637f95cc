// Package listing lists and inspects any store, by a slower path if it lacks the
// optional interfaces, and holds what the library's own listers share.
package listing

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/coopcache/coopcache"
)

// keyser is the simplest way for a store to be listed.
type keyser interface{ Keys() iter.Seq[string] }

// Page is [coopcache.Lister.List] for any store. One that has only a Keys method
// is walked whole for each page, and one that has neither lists nothing.
func Page(ctx context.Context, s coopcache.Store, from coopcache.Cursor, limit int) ([]coopcache.Info, coopcache.Cursor, error) {
	if err := ctx.Err(); err != nil {
		return nil, "", err
	}
	switch lister := s.(type) {
	case coopcache.Lister:
		return lister.List(ctx, from, limit)
	case keyser:
		return pageOfKeys(ctx, s, lister.Keys(), from, limit)
	}
	return nil, "", nil
}

// All yields every object of a store, and ends after an error.
func All(ctx context.Context, s coopcache.Store) iter.Seq2[coopcache.Info, error] {
	return func(yield func(coopcache.Info, error) bool) {
		for cursor, more := coopcache.Cursor(""), true; more; more = cursor != "" {
			page, next, err := Page(ctx, s, cursor, maxKeysPerWalk)
			if err != nil {
				yield(coopcache.Info{}, err)
				return
			}
			for _, info := range page {
				if !yield(info, nil) {
					return
				}
			}
			cursor = next
		}
	}
}

const (
	maxKeysPerWalk = 4096
	keyMark        = "k" // starts the cursor of pageOfKeys, since a key may be empty
)

// pageOfKeys lists in sorted order, since Keys may yield in another order each
// time. Its cursor is the first key of the next page.
func pageOfKeys(ctx context.Context, s coopcache.Store, all iter.Seq[string], from coopcache.Cursor, limit int) ([]coopcache.Info, coopcache.Cursor, error) {
	first, marked := strings.CutPrefix(string(from), keyMark)
	if from != "" && !marked {
		return nil, "", fmt.Errorf("%w: %.40q", coopcache.ErrCursor, from)
	}
	b := NewBuilder(min(limit, maxKeysPerWalk))
	for _, key := range lowestKeys(all, first, b.limit+1) {
		if b.Full() {
			return b.Page, coopcache.Cursor(keyMark + key), nil
		}
		switch info, err := Inspect(ctx, s, key); {
		case err == nil:
			b.Add(info)
		case errors.Is(err, coopcache.ErrNotFound):
			b.limit-- // so that the key after the limit is still the cursor
		default:
			return nil, "", err
		}
	}
	return b.Page, "", nil
}

// lowestKeys returns the n lowest keys from first on, in order.
func lowestKeys(all iter.Seq[string], first string, n int) (keys []string) {
	trim := func() {
		slices.Sort(keys)
		keys = slices.Compact(keys)
		keys = keys[:min(n, len(keys))]
	}
	for key := range all {
		if key >= first {
			if keys = append(keys, key); len(keys) == 2*n {
				trim()
			}
		}
	}
	trim()
	return keys
}

// Has is [coopcache.Inspector.Has] for any store. One that is no Inspector is asked with Get.
func Has(ctx context.Context, s coopcache.Store, key string) bool {
	if inspector, ok := s.(coopcache.Inspector); ok {
		return inspector.Has(ctx, key)
	}
	_, err := s.Get(ctx, key)
	return err == nil
}

// Inspect is [coopcache.Inspector.Inspect] for any store. One that is no Inspector is asked with Get.
func Inspect(ctx context.Context, s coopcache.Store, key string) (coopcache.Info, error) {
	if inspector, ok := s.(coopcache.Inspector); ok {
		return inspector.Inspect(ctx, key)
	}
	obj, err := s.Get(ctx, key)
	if err != nil {
		return coopcache.Info{}, err
	}
	return coopcache.Info{Key: key, Version: obj.Version, Expires: obj.Expires, Size: len(obj.Value)}, nil
}
