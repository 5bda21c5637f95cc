//go:build linux

package compat

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

var release = flag.String("release", "", "the released `commit`")

// A version is a source tree and the command that was built from it.
type version struct{ source, command string }

var released, current version

func TestMain(m *testing.M) {
	if flag.Parse(); *release == "" {
		fmt.Println("skipped without -release; see .ci/checks/compat")
		return
	}
	dir, err := os.MkdirTemp("", "compat")
	if err == nil {
		defer os.RemoveAll(dir)
		err = buildVersions(dir)
	}
	if err != nil {
		panic(err)
	}
	m.Run()
}

func buildVersions(dir string) error {
	checkout, err := filepath.Abs("../..")
	if err != nil {
		return err
	}
	released = version{filepath.Join(dir, "source"), filepath.Join(dir, "released")}
	current = version{checkout, filepath.Join(dir, "current")}
	archive := filepath.Join(dir, "source.tar")
	for _, args := range [][]string{
		{"git", "archive", "--prefix=source/", "-o", archive, *release},
		{"tar", "-C", dir, "-xf", archive},
		{"go", "build", "-C", released.source, "-o", released.command, "./cmd/coopcache"},
		{"go", "build", "-o", current.command, "./cmd/coopcache"},
	} {
		if _, err := run(checkout, "", args...); err != nil {
			return err
		}
	}
	return nil
}

// run returns all that a program prints.
func run(dir, input string, args ...string) (string, error) {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Stdin = dir, strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", strings.Join(args, " "), err, out)
	}
	return string(out), nil
}

func mustRun(t *testing.T, dir, input string, args ...string) string {
	t.Helper()
	out, err := run(dir, input, args...)
	if err != nil {
		t.Fatal(err)
	}
	return out
}
