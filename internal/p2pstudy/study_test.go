package main

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/coopcache/coopcache/cluster/p2p"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
)

func TestPopularDirectoryRelievesHomes(t *testing.T) {
	if testing.Short() {
		t.Skip("replays 40,000 requests")
	}
	runs, err := small.compare(t.Context(), options{seeds: 1}, sim.P2P{Scheme: p2p.Hybrid}, sim.P2P{Scheme: p2p.Popular, MaxPopular: small.ranks})
	if err != nil {
		t.Fatal(err)
	}
	hybrid, popular := sum(runs[0], 1, small.ranks), sum(runs[1], 1, small.ranks)
	top, all, loss := sum(runs[1], 1, 10).fall(sum(runs[0], 1, 10)), popular.fall(hybrid), hybrid.hitRatio()-popular.hitRatio()
	t.Logf("requests at homes fell by %.1f%% at the top and %.1f%% in all, for %.2f points of hit ratio", top, all, loss)
	// With fewer clients an object has fewer copies, so the loss is more than at full size.
	if top < 85 || all < 55 || loss > 0.75 {
		t.Error("want at least 85% and 55%, for at most 0.75 points")
	}

	folder := t.TempDir()
	if err := drawPaper(folder, runs[0], runs[0], runs[1]); err != nil {
		t.Fatal(err)
	}
	if svg, err := os.ReadFile(filepath.Join(folder, "p2p-home-requests.svg")); err != nil || !strings.Contains(string(svg), ">popular<") {
		t.Errorf("the plot has %d bytes and no legend: %v", len(svg), err)
	}
}

func TestNoNodeServesMoreThanATwentiethOfAFlashCrowd(t *testing.T) {
	if testing.Short() {
		t.Skip("starts 1,000 clients")
	}
	e := flash
	e.model.Requests, e.model.Crowds = 5000, []trace.Crowd{{Start: 500, Length: 4500, Share: 0.9}}
	c, err := e.runCrowd(t.Context(), sim.P2P{}, 1)
	if t.Logf("%+v", c); err != nil || c.loads != 1 || c.copies < 950 || 20*c.most > c.copies {
		t.Errorf("want one load, about 1,000 copies and at most 5%% from one node; error %v", err)
	}
}

func TestDirectoryFollowsANewPopularSetBecauseCountsAge(t *testing.T) {
	if testing.Short() {
		t.Skip("replays 40,000 requests")
	}
	shares, err := compareAgeing(t.Context(), 4)
	if err != nil {
		t.Fatal(err)
	}
	aged, ageless := shares[0], shares[1]
	t.Logf("by hint, in each quarter: %.1f%%, and without ageing %.1f%%", aged, ageless)
	if aged[3] < 0.85*aged[1] || ageless[2] > 0.7*aged[2] {
		t.Error("want the last quarter near the second, and a slower start without ageing")
	}
}

func TestResumedRunIsNotMadeAgain(t *testing.T) {
	folder, want := t.TempDir(), measurement{ByRank: []tally{{Requests: 3, Variation: 0.1}}}
	for _, err := range []error{nil, errors.New("it ran again")} {
		got, err := resume(folder, "run.json", func() (measurement, error) { return want, err })
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v", got, err)
		}
	}
}

func TestScenariosRunOnALogWithClients(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log.csv")
	if err := os.WriteFile(path, []byte("client,url,size\nann,/a,100\nbob,/a,100\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	if err := run(t.Context(), []string{"scenarios", "-trace", path}, &out); err != nil || strings.Count(out.String(), " 50.0 ") < 6 {
		t.Errorf("got %v and\n%s", err, &out)
	}
}
