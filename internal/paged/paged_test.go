package paged

import (
	"math/rand/v2"
	"testing"
)

func TestArrayAgreesWithASliceAndGivesItsPagesBack(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	var a Array[int]
	var model []int
	for _, pushesInTen := range []int{9, 5, 2, 8, 0, 0, 6, 0} {
		for range 8 * pageLen {
			if rng.IntN(10) < pushesInTen {
				model = append(model, rng.Int())
				a.Push(model[len(model)-1])
			} else if last := len(model) - 1; last >= 0 {
				if got := a.Pop(); got != model[last] {
					t.Fatalf("Pop of element %d gave %d, want %d", last, got, model[last])
				}
				model = model[:last]
			}
		}
		if a.Len() != len(model) || len(a.pages) > len(model)/pageLen+2 {
			t.Fatalf("%d elements in %d pages, want %d", a.Len(), len(a.pages), len(model))
		}
		for i, want := range model {
			if *a.At(i) != want {
				t.Fatalf("element %d is %d, want %d", i, *a.At(i), want)
			}
		}
	}
}
