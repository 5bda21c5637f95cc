//go:build linux

package compat

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// wantKept fails the test for each name that the release had and the checkout lacks.
func wantKept(t *testing.T, was, now []string) {
	t.Helper()
	if len(was) == 0 {
		t.Fatal("found no name in the release")
	}
	for _, name := range was {
		if !slices.Contains(now, name) {
			t.Errorf("lost: %s", name)
		}
	}
}

// The root package's tests hold the code to api.txt. This one holds api.txt.
func TestExportedNamesAreKept(t *testing.T) {
	names := func(v version) []string {
		text, err := os.ReadFile(filepath.Join(v.source, "testdata/api.txt"))
		if err != nil {
			t.Fatal(err)
		}
		return strings.Split(string(text), "\n")
	}
	wantKept(t, names(released), names(current))
}

func TestFlagsAreKept(t *testing.T) {
	for _, verb := range []string{"serve", "station", "place", "sim"} {
		t.Run(verb, func(t *testing.T) {
			flags := func(v version) []string {
				return regexp.MustCompile(`(?m)^  -[\w-]+`).FindAllString(mustRun(t, "", "", v.command, verb, "-h"), -1)
			}
			wantKept(t, flags(released), flags(current))
		})
	}
}

func TestReleasedExamplesPassAgainstTheCheckout(t *testing.T) {
	const module = "github.com/coopcache/coopcache"
	user := t.TempDir()
	if err := os.CopyFS(user, os.DirFS(filepath.Join(released.source, "examples"))); err != nil {
		t.Fatal(err)
	}
	mustRun(t, user, "", "cp", filepath.Join(current.source, "go.mod"), filepath.Join(current.source, "go.sum"), ".")
	mustRun(t, user, "", "go", "mod", "edit", "-module", "example.com/user", "-require", module+"@v0.0.0", "-replace", module+"="+current.source)
	// That example's test reads a trace through an internal package, which no user can import.
	mustRun(t, user, "", "rm", "proxycluster/main_test.go")
	mustRun(t, user, "", "go", "test", "./...")
}

func TestKeysKeepTheirOwners(t *testing.T) {
	const count = 5000
	var keys strings.Builder
	for i := range count {
		fmt.Fprintf(&keys, "http://site.test/%d/%d\n", i%97, i)
	}
	for _, algo := range []string{"ring", "jump", "nginx", "rendezvous", "carp", "squid", "tulip"} {
		owners := func(v version) string {
			args := []string{v.command, "place", "-algo", algo}
			for i := range 7 {
				member := fmt.Sprint("m", i)
				if algo != "jump" { // which has no weights
					member += fmt.Sprint("=", 1+i%3)
				}
				args = append(args, "-member", member)
			}
			return mustRun(t, "", keys.String(), args...)
		}
		if was := owners(released); strings.Count(was, "\t") != count || was != owners(current) {
			t.Errorf("%s gives other owners", algo)
		}
	}
}
