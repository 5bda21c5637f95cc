package trace_test

import (
	"testing"

	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/sim/trace"
)

func TestPublicTracesHaveTheirKnownCounts(t *testing.T) {
	for _, tc := range []struct {
		file              string
		format            trace.Format
		requests, skipped int64
		objects           int
	}{
		{"bu-1995.squid.gz", trace.Squid, 280_780, 0, 95_546},
		{"nasa-1995.clf.gz", trace.Common, 18_035, 1_965, 1_516},
		{"apache-2015.combined.gz", trace.Common, 9_091, 909, 1_340},
		{"cloudPhysicsIO.oracleGeneral.bin.gz", trace.OracleGeneral, 113_872, 0, 48_974},
	} {
		t.Run(tc.file, func(t *testing.T) {
			r, err := trace.Open(testenv.Trace(t, tc.file), trace.Config{})
			if err != nil {
				t.Fatal(err)
			}
			defer r.Close()
			keys := map[string]bool{}
			for req, err := range trace.All(r) {
				if err != nil {
					t.Fatal(err)
				}
				keys[req.Key] = true
			}
			if s := r.Stats(); s.Format != tc.format || s.Requests != tc.requests || s.Skipped != tc.skipped || len(keys) != tc.objects {
				t.Errorf("got %+v and %d objects, want %+v", s, len(keys), tc)
			}
		})
	}
}
