//go:build linux

package compat

import (
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"testing"

	"github.com/coopcache/coopcache/internal/testenv"
)

// names returns those of the server's metrics, and of the fields of its status.
func (s *server) names() []string {
	metrics := regexp.MustCompile(`(?m)^coopcache_\w+`).FindAllString(string(s.ask(http.MethodGet, "/metrics")), -1)
	return slices.AppendSeq(metrics, maps.Keys(s.status()))
}

func TestReleasedDirectoryOpensWithItsTagsAndPurges(t *testing.T) {
	o := newOrigin(t)
	s := newServer(t, o)
	s.start(released)
	o.sweep(t, sitePaths(), s)
	s.purge("tag=1")
	names := s.names()
	s.stop()

	s.start(current)
	wantKept(t, names, s.names())
	if got, want := o.sweep(t, tagged(1), s), len(tagged(1)); got != want {
		t.Errorf("%d fetches for %d pages that the release purged", got, want)
	}
	if lost := o.sweep(t, sitePaths(), s); lost > 0 {
		t.Errorf("%d fetches for what the release stored", lost)
	}
	s.purge("tag=2")
	if got, want := o.sweep(t, tagged(2), s), len(tagged(2)); got != want {
		t.Errorf("%d fetches after a purge of %d pages that the release tagged", got, want)
	}
}

// awaitArray returns once every member is healthy, and counts them all as up.
func awaitArray(t *testing.T, members []*server) {
	t.Helper()
	for _, m := range members {
		testenv.Eventually(t, "the array is whole", func() bool { return m.status()["array.members_up"] == fmt.Sprint(len(members)) })
		m.awaitHealth()
	}
}

func TestRollingUpgradeLosesNothingAndPurgesReachBothVersions(t *testing.T) {
	o := newOrigin(t)
	gossip := []string{testenv.FreeAddr(t), testenv.FreeAddr(t), testenv.FreeAddr(t)}
	var members []*server
	for i, addr := range gossip {
		members = append(members, newServer(t, o, "-id", fmt.Sprint("n", i), "-peer-listen", testenv.FreeAddr(t), "-gossip-listen", addr))
	}
	members[0].start(released)
	for _, m := range members[1:] {
		m.start(released, "-join", gossip[0])
	}
	awaitArray(t, members)
	o.sweep(t, sitePaths(), members...)
	names := members[0].names()

	for i, m := range members {
		m.stop()
		m.start(current, "-join", gossip[(i+1)%len(gossip)])
		awaitArray(t, members)
		stage := fmt.Sprintf("with %d of %d upgraded", i+1, len(members))
		if lost := o.sweep(t, sitePaths(), members...); lost > 0 {
			t.Errorf("%d fetches %s", lost, stage)
		}
		for j, purger := range members {
			reader, path := members[(j+2)%len(members)], sitePaths()[j]
			for query, gone := range map[string][]string{"url=http://" + host + path: {path}, fmt.Sprint("tag=", j): tagged(j)} {
				o.sweep(t, gone, reader)
				purger.purge(query)
				if got := o.sweep(t, gone, reader); got != len(gone) {
					t.Errorf("%d fetches for %d responses after a purge of %s through n%d, %s", got, len(gone), query, j, stage)
				}
			}
		}
	}
	wantKept(t, names, members[0].names())
}
