package store

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/coopcache/coopcache/store/policy"
)

func TestIndexAgreesWithAMapAsItGrowsAndShrinks(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	x, model := newIndex(), map[string]*entry{}
	for _, setsInTen := range []int{9, 5, 1, 8, 0} {
		for range 5000 {
			key := strconv.Itoa(rng.IntN(300))
			if x.get(key) != model[key] {
				t.Fatalf("get(%q) disagrees with the map", key)
			}
			if rng.IntN(10) < setsInTen {
				model[key] = &entry{Entry: policy.Entry{Key: key}}
				x.set(model[key])
				continue
			}
			if x.delete(key) != model[key] {
				t.Fatalf("delete(%q) disagrees with the map", key)
			}
			delete(model, key)
		}
		if n := len(slices.Collect(x.all())); n != len(model) || x.len != n {
			t.Fatalf("the index yields %d entries and counts %d; want %d", n, x.len, len(model))
		}
	}
	if n := len(*x.slots.Load()); n != minSlots {
		t.Fatalf("an emptied index keeps %d slots", n)
	}
}
