package read

import (
	"testing"
	"time"
)

func TestClustersAreFetchedAtALimitedRate(t *testing.T) {
	var p clusterQueue
	taken := 0
	for now := time.Duration(0); now < 3*time.Second; now += time.Millisecond {
		p.add("key", nil, now)
		taken += len(p.takeAll())
	}
	if taken != 3*clustersPerSecond {
		t.Errorf("%d clusters in 3 seconds, want %d", taken, 3*clustersPerSecond)
	}
}
