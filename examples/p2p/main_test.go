package main

import (
	"strings"
	"testing"

	"github.com/coopcache/coopcache/cluster/p2p"
)

func TestEveryBodyIsRightThoughClientsAreKilled(t *testing.T) {
	for _, scheme := range []p2p.Scheme{p2p.Popular, p2p.Index} {
		var out strings.Builder
		if err := run(t.Context(), scheme, 20, &out); err != nil {
			t.Fatal(err)
		}
		if got := out.String(); !strings.Contains(got, "400 right bodies") || strings.Contains(got, " 0 from clients") {
			t.Errorf("got %q", got)
		}
	}
}
