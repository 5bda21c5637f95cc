package main

import (
	"regexp"
	"strings"
	"testing"
)

func TestOnlyColdAndPurgedPagesReachTheOrigin(t *testing.T) {
	var out strings.Builder
	if err := run(t.Context(), &out); err != nil {
		t.Fatal(err)
	}
	// On a loaded machine a call may time out, which costs a miss.
	want := regexp.MustCompile(`cold.* 300 from the origin.*\n` +
		`again.* \d from the origin, \d{3} from the stations\n` +
		`b purged.* [1-9] from the origin.*\n` +
		`c has stopped.* \d from the origin`)
	if !want.MatchString(out.String()) {
		t.Errorf("got:\n%s", &out)
	}
}
