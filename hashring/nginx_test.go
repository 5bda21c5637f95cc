package hashring

import (
	"errors"
	"strings"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/placetest"
)

var buildNginx = placetest.Of(NewNginx)

func TestNginx(t *testing.T) { placetest.Contract(t, buildNginx) }

func TestGoldenNginxMatchesEveryRecordedRow(t *testing.T) {
	recordings := placetest.Recordings(t, "testdata/nginx.tsv")
	if len(recordings) != 7 {
		t.Fatalf("found %d recordings; want 7", len(recordings))
	}
	for _, r := range recordings {
		t.Run(r.Name, func(t *testing.T) {
			if testing.Short() && r.Members[0].Weight > 1000 {
				t.Skip("builds two million points")
			}
			r.Check(t, buildNginx)
		})
	}
}

func TestNginxSplitsEveryFormOfAddress(t *testing.T) {
	for _, c := range [][3]string{
		{"10.0.0.1:80", "10.0.0.1", "80"},
		{"10.0.0.1", "10.0.0.1", ""},
		{"cache1", "cache1", ""},
		{"[::1]:8080", "[::1]", "8080"},
		{"[::1]", "[::1]", ""},
		{"unix:/run/a:1", "/run/a:1", ""},
	} {
		if host, port := splitServer(c[0]); host != c[1] || port != c[2] {
			t.Errorf("%s: got %q and %q", c[0], host, port)
		}
	}
}

func TestNginxRefusesWeightsThatItCannotMatch(t *testing.T) {
	for _, weight := range []float64{1.5, 1e6, 1e300} {
		_, err := NewNginx([]coopcache.Member{{ID: "a"}, {ID: "odd", Weight: weight}})
		if !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), `"odd"`) {
			t.Errorf("weight %v: got %v", weight, err)
		}
	}
}
