package campaign

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
)

// rewrittenVar is set in the environment of a binary that was built with the overlay.
const rewrittenVar = "COOPCACHE_REWRITTEN"

func TestMain(m *testing.M) {
	if os.Getenv(rewrittenVar) != "" {
		debug.SetGCPercent(800) // the heap is a few megabytes, and this saves a quarter of the time
		os.Exit(m.Run())
	}
	err := runRewritten()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		os.Exit(exit.ExitCode())
	} else if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runRewritten() error {
	dir, err := os.MkdirTemp("", "campaign")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	binary, err := build(dir, raceEnabled())
	if err != nil {
		return err
	}
	// The second binary counts no coverage, and would refuse the flags for it.
	args := slices.DeleteFunc(os.Args[1:], func(arg string) bool { return strings.HasPrefix(arg, "-test.") && strings.Contains(arg, "cover") })
	tests := exec.Command(binary, args...)
	// Only one goroutine runs at a time, so a second thread would only add wake-ups.
	tests.Env = append(os.Environ(), rewrittenVar+"=1", "GOMAXPROCS=1")
	tests.Stdout, tests.Stderr = os.Stdout, os.Stderr
	return tests.Run()
}

func raceEnabled() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// build compiles these tests over the rewritten library, and returns the binary's path.
func build(dir string, race bool) (string, error) {
	overlay, err := writeOverlay(dir, race)
	if err != nil {
		return "", err
	}
	binary := filepath.Join(dir, "campaign.exe")
	_, err = goTool("test", "-c", "-vet=off", "-ldflags=-w", fmt.Sprint("-race=", race), "-overlay", overlay, "-o", binary)
	return binary, err
}

func goTool(args ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.Command("go", args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("go %s: %s\n%s", args[0], err.Error(), &stderr)
	}
	return string(out), nil
}
