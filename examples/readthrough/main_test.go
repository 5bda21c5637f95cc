package main

import (
	"strings"
	"testing"
)

func TestEachKeyIsLoadedOnce(t *testing.T) {
	var out strings.Builder
	const want = `cold: map[1:{Ada red} 2:{Grace red}], keys loaded: 3
warm: map[1:{Ada red} 2:{Grace red}], keys loaded: 0
after a delete: map[1:{Ada blue} 2:{Grace red}], keys loaded: 1
after a clear: map[1:{Ada blue} 2:{Grace red}], keys loaded: 3
with a node stopped: map[1:{Ada blue} 2:{Grace red}], keys loaded: 0
`
	if err := run(t.Context(), &out); err != nil || out.String() != want {
		t.Errorf("%v\n%s", err, &out)
	}
}
