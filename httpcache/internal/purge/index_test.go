package purge

import (
	"math/rand/v2"
	"testing"
)

func TestFilterHidesNoRule(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	draw := func() string {
		text := make([]byte, []int{rng.IntN(8), 60 + rng.IntN(8), filterLength - 4 + rng.IntN(8)}[rng.IntN(3)])
		for i := range text {
			if text[i] = '/'; i >= len(text)-3 {
				text[i] = "/ab"[rng.IntN(3)]
			}
		}
		return string(text)
	}
	for range 200 {
		var x index
		for position := range uint64(5) {
			x = x.with(draw(), rng.IntN(2) == 0, marks{hard: position + 1})
		}
		for range 50 {
			var got, want marks
			text := draw()
			x.match(text, &got)
			if x.tree.match(text, &want); got != want {
				t.Fatalf("%q: got %v, want %v", text, got, want)
			}
		}
	}
}
