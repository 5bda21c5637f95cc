package version

import (
	"math"
	"testing"
	"time"
)

func TestVersionsRiseWhateverTheClockAndPeersDo(t *testing.T) {
	var s Source
	expect := func(now int64, want uint64) {
		t.Helper()
		if got := s.Next(time.Unix(0, now)); got != want {
			t.Fatalf("Next at %d = %d, want %d", now, got, want)
		}
	}
	expect(100, 100)
	expect(100, 101)
	expect(-5, 102)
	s.Observe(500)
	s.Observe(7)
	s.Observe(math.MaxUint64)
	expect(200, 501)
}
