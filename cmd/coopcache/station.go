package main

import (
	"context"
	"flag"
	"log/slog"

	"github.com/coopcache/coopcache/edge"
)

var stationOptions = []option{
	{"listen", "listen", "127.0.0.1:7000", "`address` for proxies and other stations"},
	{"admin", "admin.listen", "", "`address` for /healthz, /status and /metrics"},
	{"join", "join", aList, "`stations` to join through, between commas; none founds a cluster"},
	{"memory", "memory", "64MiB", "`size` of the memory to lend"},
	{"id", "id", "", "`name` that decides the place on the ring (default: one kept in -disk, or else the address)"},
	{"copies", "copies", "3", "`number` of stations that keep each object, 1 to 8"},
}

func runStation(ctx context.Context, args []string, std stdio) error {
	flags := flag.NewFlagSet("station", flag.ContinueOnError)
	chosen := register(flags, stationOptions, commonOptions, peerOptions)
	if err := parseFlags(flags, "coopcache station -listen ADDR [-join STATION,...] [flags]", args, std); err != nil {
		return err
	}
	cfg := edge.StationConfig{LimitHeap: true}
	cfg.Station.Logger = slog.New(slog.NewTextHandler(std.err, nil))
	if err := chosen.apply(cfg.Set); err != nil {
		return chosen.inFlags(err)
	}
	_, release := catchSignals()
	defer release()
	return chosen.inFlags(edge.RunStation(ctx, cfg))
}
