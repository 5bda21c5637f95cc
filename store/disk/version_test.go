package disk_test

import (
	"errors"
	"math"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
)

func TestHighestVersionIsReplacedAndDeletedLikeAnyOther(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	files, err := disk.Open(disk.Config{InMemory: true, Manual: true})
	must(err)
	defer files.Close()
	stack, err := store.NewMemory(store.Config{Tiers: []store.TierConfig{{Store: files, WriteThrough: true}}})
	must(err)
	ctx := t.Context()
	for _, s := range []coopcache.Store{files, stack} {
		highest := func() {
			must(s.Put(ctx, "k", coopcache.Object{Value: []byte("old"), Version: math.MaxUint64}))
			must(files.Flush(ctx))
		}
		highest()
		must(s.Put(ctx, "k", coopcache.Object{Value: []byte("new")}))
		if obj, err := s.Get(ctx, "k"); err != nil || string(obj.Value) != "new" || obj.Version == 0 {
			t.Errorf("%T: after a Put, Get gives %+v, %v", s, obj, err)
		}
		highest()
		must(s.Delete(ctx, "k"))
		if _, err := s.Get(ctx, "k"); !errors.Is(err, coopcache.ErrNotFound) {
			t.Errorf("%T: after a Delete, Get gives %v", s, err)
		}
	}
}
