package purge

import (
	"math/rand/v2"
	"strings"
	"testing"
)

func TestEveryVersionOfATreeMatchesAsAPlainListDoes(t *testing.T) {
	type rule struct {
		text  string
		exact bool
		marks marks
	}
	for seed := range uint64(50) {
		rng := rand.New(rand.NewPCG(seed, 0))
		text := func() (s string) {
			for range rng.IntN(7) {
				s += string("ab/"[rng.IntN(3)])
			}
			return s
		}
		var rules []rule
		trees := []index{{}}
		for position := uint64(1); position <= 60; position++ {
			r := rule{text(), rng.IntN(2) == 0, marks{hard: position}}
			if rng.IntN(2) == 0 {
				r.marks = marks{soft: position, softTime: rng.Int64()}
			}
			rules, trees = append(rules, r), append(trees, trees[len(trees)-1].with(r.text, r.exact, r.marks))
		}
		for range 500 {
			n, url := rng.IntN(len(trees)), text()
			var got, want marks
			for _, r := range rules[:n] {
				switch {
				case url != r.text && (r.exact || !strings.HasPrefix(url, r.text)):
				case r.marks.hard != 0:
					want.hard = r.marks.hard
				default:
					want.soft, want.softTime = r.marks.soft, r.marks.softTime
				}
			}
			if trees[n].match(url, &got); got != want {
				t.Fatalf("seed %d: %q after %d rules matches %+v, want %+v", seed, url, n, got, want)
			}
		}
	}
}
