package typed

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/coopcache/coopcache"
)

// load is the [coopcache.Loader] for a key with the prefix.
func (c *Cache[V]) load(ctx context.Context, key string, generation uint64) (coopcache.Object, error) {
	if c.cfg.Load == nil {
		r := c.loadMany(ctx, []string{key}, generation)[0]
		return r.Object, r.Err
	}
	key = key[len(c.prefix):]
	var v V
	err := c.callLoader(ctx, 1, func(ctx context.Context) (err error) {
		v, err = c.cfg.Load(ctx, key)
		return err
	})
	return c.encodeLoaded(key, v, !errors.Is(err, coopcache.ErrNotFound), err, generation)
}

// loadMany is the [coopcache.BatchLoader] for keys with the prefix.
func (c *Cache[V]) loadMany(ctx context.Context, keys []string, generation uint64) []coopcache.Result {
	own := make([]string, len(keys)) // LoadMany may sort or keep it
	for i, key := range keys {
		own[i] = key[len(c.prefix):]
	}
	var values map[string]V
	err := c.callLoader(ctx, len(keys), func(ctx context.Context) (err error) {
		values, err = c.cfg.LoadMany(ctx, own)
		return err
	})
	results := make([]coopcache.Result, len(keys))
	for i, key := range keys {
		key = key[len(c.prefix):]
		v, present := values[key]
		results[i].Object, results[i].Err = c.encodeLoaded(key, v, present, err, generation)
	}
	return results
}

var errPanicked = errors.New("typed: the loader panicked")

func (c *Cache[V]) callLoader(ctx context.Context, keys int, load func(context.Context) error) error {
	ctx, end := c.start(ctx, OpLoad, keys)
	c.counts.loads.Add(1)
	err := errPanicked
	defer func() {
		if failed(err) {
			c.counts.loadErrors.Add(1)
		}
		end(err)
	}()
	err = load(ctx)
	return err
}

func failed(err error) bool {
	return err != nil && !errors.Is(err, coopcache.ErrNotFound) && !errors.Is(err, coopcache.ErrPrivate)
}

// encodeLoaded turns what the user's loader said of one key into what the underlying cache expects.
func (c *Cache[V]) encodeLoaded(key string, v V, present bool, loadErr error, generation uint64) (obj coopcache.Object, err error) {
	private := errors.Is(loadErr, coopcache.ErrPrivate)
	switch {
	case failed(loadErr):
		return obj, loadErr
	case present:
		obj, err = c.encode(key, v, generation)
	case private:
		obj.Value = entry{absent: true}.append(nil)
	default:
		obj, err = c.encodeAbsent(key, generation)
	}
	if err == nil && private {
		err = coopcache.ErrPrivate
	}
	return obj, err
}

// inParallel calls f for 0 to n-1, a few at a time. If f panics or ends its goroutine,
// the same happens to the caller, as it would if f had run there.
func inParallel(n int, f func(i int)) {
	const lanes = 16
	if n == 1 {
		f(0)
		return
	}
	var (
		next   atomic.Int64
		wg     sync.WaitGroup
		broken atomic.Pointer[any]
	)
	for range min(n, lanes) {
		wg.Go(func() {
			returned := false
			defer func() {
				if !returned {
					broken.CompareAndSwap(nil, new(recover()))
				}
			}()
			for i := next.Add(1); i <= int64(n) && broken.Load() == nil; i = next.Add(1) {
				f(int(i - 1))
			}
			returned = true
		})
	}
	wg.Wait()
	if cause := broken.Load(); cause != nil {
		if *cause == nil {
			runtime.Goexit()
		}
		panic(*cause)
	}
}
