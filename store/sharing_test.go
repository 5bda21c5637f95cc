package store

import (
	"context"
	"testing"

	"github.com/coopcache/coopcache"
)

// A roomyTier holds one value under every key, with spare capacity.
type roomyTier struct {
	coopcache.Store
	value []byte
}

func (r roomyTier) Get(context.Context, string) (coopcache.Object, error) {
	return coopcache.Object{Value: r.value}, nil
}

func TestReadersOfATierCannotAppendOverEachOther(t *testing.T) {
	m := newMemory(t, Config{MaxBytes: 1, Tiers: []TierConfig{{Store: roomyTier{value: append(make([]byte, 0, 8), 'v')}}}})
	first := append(want(t, m, "k", "v").Value, '1')
	second := append(want(t, m, "k", "v").Value, '2')
	if string(first) != "v1" || string(second) != "v2" {
		t.Errorf("the readers have %q and %q", first, second)
	}
}
