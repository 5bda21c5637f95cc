//go:build linux

// Command soak runs an array of real coopcache processes on loopback under wrk,
// while it kills and restarts some of them. It then overloads the array, and
// waits for it to recover. It prints its figures, and exits 1 unless they are all
// within the bounds in verdict.go. docs/command.md has the method.
//
// It needs Linux and wrk, and is run from the repository:
//
//	go run ./tools/soak -duration 10m
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"
)

type options struct {
	duration, overload, recovery time.Duration
	conns                        int
	command                      string
	keep                         bool
}

func main() {
	var o options
	flag.DurationVar(&o.duration, "duration", 10*time.Minute, "`time` under faults; the caches need a minute or two to fill")
	flag.DurationVar(&o.overload, "overload", 30*time.Second, "`time` under ten times the connections; 0 leaves that out")
	flag.DurationVar(&o.recovery, "recovery", 150*time.Second, "longest `time` to wait for recovery from the overload")
	flag.IntVar(&o.conns, "conns", 16, "wrk's connections to each member")
	flag.StringVar(&o.command, "coopcache", "", "`file` of the command (default: build it)")
	flag.BoolVar(&o.keep, "keep", false, "keep the folder with the processes' logs and samples")
	flag.Parse()
	if flag.NArg() > 0 || o.duration < 10*time.Second || o.conns < 4 || o.conns > 100 || o.overload < 0 {
		fmt.Fprintln(os.Stderr, "soak: want only flags, a -duration of 10s or more, 4 to 100 -conns and an -overload of 0s or more")
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // or a closed output would leave the folder behind
	err := run(ctx, o)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "soak:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, o options) error {
	if _, err := exec.LookPath("wrk"); err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "soak")
	if err != nil {
		return err
	}
	if o.keep {
		fmt.Println("The logs and samples are in", dir)
	} else {
		defer os.RemoveAll(dir)
	}
	if o.command == "" {
		o.command = filepath.Join(dir, "coopcache")
		build := exec.CommandContext(ctx, "go", "build", "-o", o.command, "github.com/coopcache/coopcache/cmd/coopcache")
		if out, err := build.CombinedOutput(); err != nil {
			return fmt.Errorf("building the command: %w\n%s", err, out)
		}
	}
	s := &soak{options: o, dir: dir, site: newSite(), verdict: &verdict{out: os.Stdout}}
	if err := s.run(ctx); err != nil {
		return err
	}
	if s.verdict.failed > 0 {
		return errors.New("FAIL")
	}
	fmt.Println("PASS")
	return nil
}
