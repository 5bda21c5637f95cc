package store

import (
	"iter"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/coopcache/coopcache/store/policy"
)

func (x *index) buckets() (all []*bucket) {
	d := x.dir.Load()
	for i := range d.buckets {
		all = append(all, d.buckets[i].Load())
	}
	return slices.Compact(all)
}

func (x *index) all() iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		for _, b := range x.buckets() {
			for i := range b.slots {
				if e := b.slots[i].entry.Load(); e != nil && !yield(e) {
					return
				}
			}
		}
	}
}

func TestIndexAgreesWithAMapAsItGrowsAndShrinks(t *testing.T) {
	for _, keys := range []int{300, 2 * maxSlots} {
		rng := rand.New(rand.NewPCG(1, 1))
		x, model := newIndex(), map[string]*entry{}
		for _, setsInTen := range []int{4, 9, 5, 1, 8, 0} {
			for range 4 * keys {
				key := strconv.Itoa(rng.IntN(keys))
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
			if slices.ContainsFunc(x.buckets(), func(b *bucket) bool { return len(b.slots) > maxSlots }) {
				t.Fatal("a bucket has outgrown the most that one call may move")
			}
		}
		for key := range model {
			x.delete(key)
		}
		if slices.ContainsFunc(x.buckets(), func(b *bucket) bool { return len(b.slots) != minSlots }) {
			t.Fatal("an emptied index keeps its slots")
		}
	}
}

func TestReaderWithoutTheLockFindsEveryEntryWhileTheIndexGrows(t *testing.T) {
	x := newIndex()
	var added atomic.Int64
	var reader sync.WaitGroup
	const total = 8 * maxSlots
	reader.Go(func() {
		for n := added.Load(); n < total; n = added.Load() {
			if key := strconv.Itoa(int(rand.Int64N(n + 1))); key != strconv.Itoa(int(n)) && x.get(key) == nil {
				t.Errorf("%q was missed among %d entries", key, n)
				return
			}
		}
	})
	for i := range total {
		x.set(&entry{Entry: policy.Entry{Key: strconv.Itoa(i)}})
		added.Add(1)
	}
	reader.Wait()
}
