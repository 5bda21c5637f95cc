package stack

import (
	"fmt"
	"testing"

	"github.com/coopcache/coopcache"
)

func TestHashByKeepsADirectoryOnOneMember(t *testing.T) {
	for hashBy, want := range map[string]int{"key": 3, "directory": 1} {
		placer, err := Array{HashBy: hashBy}.newPlacer([]coopcache.Member{{ID: "a"}, {ID: "b"}, {ID: "c"}})
		if err != nil {
			t.Fatal(err)
		}
		owners := map[string]bool{}
		for n := range 100 {
			owners[placer.Owner(fmt.Sprint("http://site.test/dir/", n))] = true
		}
		if len(owners) != want {
			t.Errorf("by %s, %d members own the directory; want %d", hashBy, len(owners), want)
		}
	}
}
