package pinned

import (
	"slices"
	"testing"
)

func TestOldestVersionIsUnpinnedWhateverTheOrderOfArrival(t *testing.T) {
	var s Set[string]
	s.Add("tiny", 10, 1, 3000)
	s.Add("newest", 1000, 9, 3000)
	s.Add("old", 1000, 3, 3000)
	for _, c := range []struct {
		name     string
		size     int64
		version  uint64
		unpinned string
	}{{"new", 1000, 5, "old"}, {"oldest", 1000, 2, "oldest"}, {"huge", 3001, 10, "huge"}} {
		if got := s.Add(c.name, c.size, c.version, 3000); !slices.Equal(got, []string{c.unpinned}) {
			t.Errorf("adding %s unpinned %v, want %s", c.name, got, c.unpinned)
		}
	}
	if got := s.Trim(100); !slices.Equal(got, []string{"new", "newest"}) || !s.Has("tiny") {
		t.Errorf("Trim unpinned %v", got)
	}
}

func TestTinyObjectsAreBoundedAndLeaveRoomForOthers(t *testing.T) {
	for _, size := range []int64{0, tinyBytes} {
		var s Set[int]
		s.Add(-1, 5000, 0, 20_000)
		for i := range 2 * MaxObjects {
			s.Add(i, size, uint64(i), 20_000)
		}
		if !s.Has(-1) || s.Has(0) || s.Len() > MaxObjects || s.Bytes() > 20_000 {
			t.Errorf("size %d: %d objects of %d bytes; the large one is pinned: %v", size, s.Len(), s.Bytes(), s.Has(-1))
		}
	}
}
