package main

import (
	"strings"
	"testing"
)

func TestEachValueIsQueriedOnce(t *testing.T) {
	var out strings.Builder
	const want = `cold: red, queries: 1
warm: red, queries: 0
after a delete: blue, queries: 1
with a node stopped: blue, queries: 0
`
	if err := run(t.Context(), &out); err != nil || out.String() != want {
		t.Errorf("%v\n%s", err, &out)
	}
}
