package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/pinned"
)

func TestPinnedObjectsOutlastAnyTrafficWithinTheirAllowance(t *testing.T) {
	const born, head = pinned.Prefix + "born", pinned.Prefix + "head"
	page := func(i int) string { return fmt.Sprint(pinned.Prefix, "page/", i) }
	value, filler := strings.Repeat("p", 5000), make([]byte, 200_000)
	for _, p := range policies {
		m := newMemory(t, Config{MaxBytes: 200_000, Policy: p, Size: valueSize})
		put(t, m, born, "1")
		for i := range 100 { // ten times the allowance
			put(t, m, page(i), value)
			put(t, m, head, value)
			want(t, m, head, value)
		}
		for i := range 2000 {
			key, size := fmt.Sprint(i), 1000+i%50*4000 // up to more than the pins leave
			if err := m.Put(bg, key, coopcache.Object{Value: filler[:size]}); err != nil {
				t.Fatal(err)
			}
			for range 5 {
				_, _ = m.Get(bg, key)
			}
		}
		want(t, m, born, "1")
		want(t, m, head, value)
		for i := 92; i < 100; i++ {
			want(t, m, page(i), value)
		}
		if err := errors.Join(m.Delete(bg, head), m.checkInvariants()); err != nil {
			t.Fatal(err)
		}
		want(t, m, head, "")
		if got := m.table.pins.Bytes(); got != 1+8*5000 {
			t.Errorf("%T: %d bytes are pinned", m.table.policy, got)
		}
	}
}

func TestPinnedObjectGoesToEveryTierAtOnce(t *testing.T) {
	const key = pinned.Prefix + "list"
	lower := newMemory(t, Config{})
	m := newMemory(t, Config{Tiers: []TierConfig{{Store: lower}}})
	_, err := m.Fetch(bg, key, func(context.Context, string) (coopcache.Object, error) {
		return coopcache.Object{Value: []byte("loaded")}, nil
	})
	if err != nil {
		t.Fatal(err)
	}
	want(t, lower, key, "loaded")
	put(t, m, key, "put")
	want(t, lower, key, "put")

	put(t, newMemory(t, Config{Tiers: []TierConfig{{Store: refusesPuts{lower}}}}), key, "refused")
	want(t, lower, key, "")
}

type refusesPuts struct{ coopcache.Store }

func (refusesPuts) Put(context.Context, string, coopcache.Object) error { return errors.New("full") }
