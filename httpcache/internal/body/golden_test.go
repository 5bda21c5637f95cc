package body

import "testing"

// The number of a segment is part of a demand's key, which members of other releases read.
func TestADemandStandsFor64Chunks(t *testing.T) {
	if segmentChunks != 64 {
		t.Errorf("a demand stands for %d chunks, want 64", segmentChunks)
	}
}
