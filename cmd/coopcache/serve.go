package main

import (
	"context"
	"flag"
	"log/slog"

	"github.com/coopcache/coopcache/edge"
)

const defaultListen = "127.0.0.1:8080"

func runServe(ctx context.Context, args []string, std stdio) (err error) {
	flags := flag.NewFlagSet("serve", flag.ContinueOnError)
	chosen := register(flags, serveOptions, diskOptions, arrayOptions, peerOptions)
	if err := parseFlags(flags, "coopcache serve -listen ADDR (-origin URL | -forward) [flags]", args, std); err != nil {
		return err
	}
	defer func() { err = chosen.inFlags(err) }()
	cfg := edge.Config{Listen: defaultListen, LimitHeap: true, Logger: slog.New(slog.NewTextHandler(std.err, nil))}
	cfg.AccessLog.Output = std.out
	if err := chosen.apply(cfg.Set); err != nil {
		return err
	}
	if cfg.Listen == "" {
		return usagef("-listen is empty; want host:port")
	}
	hangups, release := catchSignals()
	defer release()
	node, err := edge.Open(cfg)
	if err != nil {
		return err
	}
	go func() {
		for range hangups {
			node.ReopenLog()
		}
	}()
	return node.Run(ctx)
}
