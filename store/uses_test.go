package store

import (
	"slices"
	"strconv"
	"testing"

	"github.com/coopcache/coopcache/store/policy"
)

type markedTier struct {
	*Memory
	marked []string
}

func (t *markedTier) MarkUsed(key string) { t.marked = append(t.marked, key) }

func TestTierHearsOnceOfEachObjectThatMemoryServed(t *testing.T) {
	tier := &markedTier{Memory: newMemory(t, Config{})}
	m := newMemory(t, Config{MaxBytes: 100, Size: valueSize, Policy: policy.FIFO, Tiers: []TierConfig{{tier, true}}})
	write := func(from, to int) {
		for i := from; i < to; i++ {
			put(t, m, strconv.Itoa(i), "1")
		}
	}
	write(0, 100)
	for _, key := range []string{"0", "99", "99"} { // the first is the next to be evicted
		want(t, m, key, "1")
	}
	if len(tier.marked) > 0 {
		t.Error("a hit called the tier")
	}
	write(100, 100+100/sweepSpeed)
	early := slices.Clone(tier.marked)
	write(200, 400)
	if want := []string{"0", "99"}; !slices.Equal(early, want) || !slices.Equal(tier.marked, want) {
		t.Errorf("the tier heard of %q within a round, and of %q in all; want %q", early, tier.marked, want)
	}
}
