package main

import (
	"regexp"
	"strings"
	"testing"
)

func TestOnlyNewAndPurgedPagesReachTheOrigins(t *testing.T) {
	var out strings.Builder
	if err := run(t.Context(), &out); err != nil {
		t.Fatal(err)
	}
	// On a loaded machine a call between members may time out, which costs a miss.
	want := regexp.MustCompile(`cold.* 20\d from.*\n.*reloads.* 0 from.*\n.*purge.* [12] from.*\nnew.* 20\d from.*\nnewer.* 20\d from`)
	if !want.MatchString(out.String()) {
		t.Errorf("got:\n%s", &out)
	}
}
