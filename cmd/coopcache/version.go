package main

import (
	"context"
	"flag"
	"fmt"
	"runtime"

	"github.com/coopcache/coopcache/edge"
)

func runVersion(_ context.Context, args []string, std stdio) error {
	if err := parseFlags(flag.NewFlagSet("version", flag.ContinueOnError), "coopcache version", args, std); err != nil {
		return err
	}
	_, err := fmt.Fprintf(std.out, "coopcache %s %s %s/%s\n", edge.Version(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}
