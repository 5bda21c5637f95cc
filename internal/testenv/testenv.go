// Package testenv gives tests what lies outside the process: public traces and installed programs.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// Trace returns the path of a public trace. It skips the test under -short, or
// when COOPCACHE_TRACES does not name the folder that holds the traces.
func Trace(tb testing.TB, name string) string {
	tb.Helper()
	if testing.Short() {
		tb.Skip("replays a public trace; skipped under -short")
	}
	dir := os.Getenv("COOPCACHE_TRACES")
	if dir == "" {
		tb.Skipf("needs the public trace %s; set COOPCACHE_TRACES to its folder", name)
	}
	path := filepath.Join(dir, name)
	if _, err := os.Stat(path); err != nil {
		tb.Fatalf("COOPCACHE_TRACES is set, but: %v", err)
	}
	return path
}

// Program returns the path of an installed program, or skips the test.
func Program(tb testing.TB, name string) string {
	tb.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		tb.Skipf("needs %s on PATH", name)
	}
	return path
}

// Eventually polls until cond holds, and fails the test after a minute. It is
// for real sockets and processes, where testing/synctest cannot wait.
func Eventually(tb testing.TB, what string, cond func() bool) {
	tb.Helper()
	deadline := time.After(time.Minute)
	tick := time.NewTicker(5 * time.Millisecond)
	defer tick.Stop()
	for !cond() {
		select {
		case <-tick.C:
		case <-deadline:
			tb.Fatalf("gave up waiting until %s", what)
		}
	}
}
