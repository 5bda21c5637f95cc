package main

import (
	"regexp"
	"strings"
	"testing"
)

func TestBalancingRelievesEveryOverload(t *testing.T) {
	if testing.Short() {
		t.Skip("sends 16,200 requests over loopback")
	}
	var out strings.Builder
	if err := run(t.Context(), &out); err != nil {
		t.Fatal(err)
	}
	overloaded := regexp.MustCompile(`\d{3}%`).MatchString
	for line := range strings.Lines(out.String()) {
		calm := strings.HasPrefix(line, "balanced") || strings.HasPrefix(line, "the directory dies")
		if calm && overloaded(line) || strings.HasPrefix(line, "plain ring") && !overloaded(line) {
			t.Errorf("unexpected line %q", line)
		}
	}
	if !strings.HasSuffix(out.String(), "all 16200 requests were answered\n") {
		t.Errorf("got:\n%s", &out)
	}
}
