package store_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/store"
)

func TestBatchLoadsWhatIsFreeBeforeItWaitsAndSharesEachOutcome(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		below, _ := store.NewMemory(store.Config{})
		m, _ := store.NewMemory(store.Config{Tiers: []store.TierConfig{{Store: below}}})
		_ = below.Put(t.Context(), "tier", coopcache.Object{Value: []byte("below")})
		outcomes := map[string]error{"loaded": nil, "absent": coopcache.ErrNotFound, "private": coopcache.ErrPrivate, "voided": nil}
		var wg sync.WaitGroup
		proceed := make(chan struct{})
		for key, err := range outcomes {
			wg.Go(func() {
				_, _ = m.Fetch(t.Context(), key, func(context.Context, string) (coopcache.Object, error) {
					<-proceed
					return coopcache.Object{Value: []byte("theirs")}, err
				})
			})
		}
		synctest.Wait()

		var calls, got []string
		results := m.FetchMany(t.Context(), strings.Fields("loaded free absent private voided tier free"), nil, func(ctx context.Context, keys []string) (loaded []coopcache.Result) {
			if calls = append(calls, strings.Join(keys, " ")); len(calls) == 1 {
				_ = m.Delete(ctx, "voided")
				close(proceed)
			}
			for range keys {
				loaded = append(loaded, coopcache.Result{Object: coopcache.Object{Value: []byte("mine")}})
			}
			return loaded
		})
		wg.Wait()
		for _, r := range results {
			got = append(got, string(r.Object.Value))
		}
		if strings.Join(got, ",") != "theirs,mine,,mine,mine,below,mine" || strings.Join(calls, ",") != "free,private voided" || !errors.Is(results[2].Err, coopcache.ErrNotFound) {
			t.Errorf("got %q after the loads %q", got, calls)
		}
		if stored := m.GetMany(t.Context(), []string{"private", "voided"}); stored[0].Err == nil || stored[1].Err != nil {
			t.Errorf("stored: %+v", stored)
		}
	})
}

func TestBatchLoaderThatMiscountsIsAnError(t *testing.T) {
	m, _ := store.NewMemory(store.Config{})
	for _, r := range m.FetchMany(t.Context(), []string{"a", "b"}, nil, func(context.Context, []string) []coopcache.Result { return make([]coopcache.Result, 1) }) {
		if r.Err == nil || !strings.Contains(r.Err.Error(), "1 results for 2 keys") {
			t.Errorf("got %+v", r)
		}
	}
}
