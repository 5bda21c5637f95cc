package pathmatch

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestIndexFindsWhatRegularExpressionsDo(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		patterns := rapid.SliceOfN(rapid.StringMatching(`[ab/*]{0,5}`), 0, 30).Draw(t, "patterns")
		index := New(patterns, func(matched []int) *[]int { return &matched })
		var expressions []*regexp.Regexp
		for _, pattern := range patterns {
			expressions = append(expressions, regexp.MustCompile("^"+strings.ReplaceAll(pattern, "*", ".*")+"$"))
		}
		for _, path := range rapid.SliceOfN(rapid.StringMatching(`[ab/]{0,6}`), 20, 20).Draw(t, "paths") {
			var want []int
			for i, e := range expressions {
				if e.MatchString(path) {
					want = append(want, i)
				}
			}
			if got := *index.Find(path); !slices.Equal(got, want) {
				t.Fatalf("%q matches %v; want %v", path, got, want)
			}
		}
	})
}

func TestFindAllocatesNothingOnceItHasSeenAMix(t *testing.T) {
	index := New([]string{"*", "/a/*", "*.jpg", "/a/b.jpg"}, func(matched []int) *[]int { return &matched })
	if n := testing.AllocsPerRun(10, func() { index.Find("/a/b.jpg"); index.Find("/a/c") }); n > 0 {
		t.Fatalf("%v allocations", n)
	}
}
