//go:build linux

package main

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

//go:embed load.lua
var script []byte

// requestTimeout is how long a request may take before it counts as failed.
const requestTimeout = 10 * time.Second

func writeScript(dir string, site *site) error {
	return errors.Join(os.WriteFile(filepath.Join(dir, "load.lua"), script, 0o600), os.WriteFile(filepath.Join(dir, "pad"), site.pad, 0o600))
}

// A wrkResult is what one run of wrk saw.
type wrkResult struct {
	requests  int64
	took, p99 time.Duration
	broken    int64  // errors of a socket, and timeouts
	wrong     int64  // responses with another status or body
	example   string // of those
}

// runWrk loads addr until ctx ends, with the script that is in dir.
func runWrk(ctx context.Context, dir, addr string, conns int) (r wrkResult, err error) {
	// wrk's own duration is only a backstop.
	args := []string{"-t1", "-c", strconv.Itoa(conns), "-d24h", "--timeout", requestTimeout.String(), "-s", "load.lua", "http://" + addr, "--", "pad"}
	for _, c := range classes {
		args = append(args, strconv.Itoa(c.share), strconv.Itoa(c.objects))
	}
	var out bytes.Buffer
	cmd := exec.CommandContext(ctx, "wrk", args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, &out, &out
	cmd.SysProcAttr = tiedToUs()
	cmd.WaitDelay = requestTimeout
	cmd.Cancel = func() error {
		go interrupt(cmd.Process)
		return nil
	}
	runErr := cmd.Run()
	var took, p99 int64
	_, line, _ := strings.Cut(out.String(), "\nresult ")
	if _, err := fmt.Sscanf(line, "%d %d %d %d %d %q", &r.requests, &took, &p99, &r.broken, &r.wrong, &r.example); err != nil {
		return r, fmt.Errorf("wrk gave no result: %w\n%s", errors.Join(runErr, err), &out)
	}
	r.took, r.p99 = time.Duration(took)*time.Microsecond, time.Duration(p99)*time.Microsecond
	return r, nil
}

// interrupt makes wrk report and exit. A SIGINT that comes just as it starts would
// end it silently, or go unnoticed; so that waits for its handler, and is repeated.
func interrupt(p *os.Process) {
	for ; p.Signal(syscall.Signal(0)) == nil; time.Sleep(20 * time.Millisecond) {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid)) // fails if it has exited
		_, line, _ := strings.Cut(string(status), "SigCgt:")
		var caught uint64
		if _, err := fmt.Sscanf(line, "%x", &caught); err == nil && caught&(1<<(syscall.SIGINT-1)) != 0 {
			_ = p.Signal(syscall.SIGINT)
		}
	}
}
