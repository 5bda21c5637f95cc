package disk

import (
	"fmt"
	"slices"
	"testing"

	"github.com/coopcache/coopcache"
)

func TestClusterOfAnObjectInMemoryIsThoseThatItCameWith(t *testing.T) {
	s, err := Open(Config{InMemory: true, Manual: true})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	key := func(i int) string { return fmt.Sprint("http://example.com/", i) }
	for i := range 50 {
		if err := s.Put(t.Context(), key(i), coopcache.Object{Value: make([]byte, 20<<10)}); err != nil {
			t.Fatal(err)
		}
	}
	keys, _, err := s.GetCluster(t.Context(), key(11))
	if slices.Sort(keys); err != nil || !slices.Equal(keys, []string{key(10), key(11), key(12)}) {
		t.Fatalf("got %q, %v; want the object and the two that were put next to it", keys, err)
	}
}
