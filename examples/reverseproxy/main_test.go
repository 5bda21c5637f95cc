package main

import (
	"io"
	"regexp"
	"strings"
	"testing"
)

func TestDemonstrationShowsMissHitAndPurge(t *testing.T) {
	var out strings.Builder
	if err := run("", "", &out); err != nil {
		t.Fatal(err)
	}
	want := regexp.MustCompile(`edition 1 .*uri-miss.*\n.*edition 1 .*hit.*\npurge.*\n.*edition 2 .*uri-miss.*\n.*edition 2 .*hit`)
	if !want.MatchString(out.String()) {
		t.Errorf("got:\n%s", &out)
	}
}

func TestOriginWithoutHostIsRefused(t *testing.T) {
	if err := run("127.0.0.1:0", "localhost:3000", io.Discard); err == nil || !strings.Contains(err.Error(), "-origin") {
		t.Errorf("got %v, want an error that names -origin", err)
	}
}
