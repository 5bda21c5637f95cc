// Command coopcache runs the library's parts as programs. Run it with no
// arguments for the list.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/coopcache/coopcache"
)

// stdio is a command's standard streams.
type stdio struct {
	in       io.Reader
	out, err io.Writer
}

// A command runs until it is done or its context ends.
type command struct {
	name, summary string
	run           func(ctx context.Context, args []string, std stdio) error
}

func commands() []command {
	return []command{
		{"serve", "run a caching proxy", runServe},
		{"check", "check a proxy's configuration, and start nothing", runCheck},
		{"station", "lend this machine's storage to a proxy's client cluster", runStation},
		{"place", "print the member that owns each key", runPlace},
		{"sim", "replay a trace through policies, sizes and topologies", runSim},
		{"version", "print the version", runVersion},
	}
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(run(ctx, os.Args[1:], stdio{os.Stdin, os.Stdout, os.Stderr}))
}

// run returns the exit status: 0, 1 for a failure, or 2 for a bad command line.
func run(ctx context.Context, args []string, std stdio) int {
	if len(args) == 0 {
		fmt.Fprint(std.err, usage())
		return 2
	}
	switch args[0] {
	case "help", "-h", "-help", "--help":
		if len(args) == 1 {
			fmt.Fprint(std.out, usage())
			return 0
		}
		args = []string{args[1], "-h"}
	}
	for _, c := range commands() {
		if c.name == args[0] {
			return report(c.name, c.run(ctx, args[1:], std), std)
		}
	}
	fmt.Fprintf(std.err, "coopcache: unknown command %q\n\n%s", args[0], usage())
	return 2
}

func report(name string, err error, std stdio) int {
	if err == nil || errors.Is(err, flag.ErrHelp) {
		return 0
	}
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	fmt.Fprintf(std.err, "coopcache %s: %v\n", name, err)
	if errors.As(err, new(usageError)) || errors.Is(err, coopcache.ErrConfig) {
		fmt.Fprintf(std.err, "Run 'coopcache %s -h' for the flags.\n", name)
		return 2
	}
	return 1
}

func usage() string {
	var b strings.Builder
	b.WriteString("Usage: coopcache COMMAND [flags]\n\n")
	for _, c := range commands() {
		fmt.Fprintf(&b, "  %-8s %s\n", c.name, c.summary)
	}
	b.WriteString("\nRun 'coopcache COMMAND -h' for a command's flags.\n")
	return b.String()
}
