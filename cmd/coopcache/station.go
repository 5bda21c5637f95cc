package main

import (
	"context"
	"flag"
	"log/slog"
	"time"

	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
)

const leaveTimeout = 3 * time.Second

type stationFlags struct {
	listen string
	join   commaList
	memory byteSize
	copies int
	peers  peerFlags
}

func parseStation(args []string, std stdio) (stationFlags, error) {
	f := stationFlags{memory: 64 << 20}
	flags := flag.NewFlagSet("station", flag.ContinueOnError)
	flags.StringVar(&f.listen, "listen", "127.0.0.1:7000", "`address` for proxies and other stations")
	flags.Var(&f.join, "join", "`stations` to join through, between commas; none founds a cluster")
	flags.Var(&f.memory, "memory", "`size` of the memory to lend")
	flags.IntVar(&f.copies, "copies", 3, "stations that keep each object, 1 to 8")
	f.peers.register(flags)
	switch err := parseFlags(flags, "coopcache station -listen ADDR [-join STATION,...] [flags]", args, std); {
	case err != nil:
		return f, err
	case f.listen == "":
		return f, usagef("-listen is empty; want host:port")
	case f.copies < 1:
		return f, usagef("-copies is %d; want 1 to 8", f.copies)
	}
	return f, checkAddrs("join", f.join)
}

func runStation(ctx context.Context, args []string, std stdio) (err error) {
	f, err := parseStation(args, std)
	if err != nil {
		return err
	}
	logger := slog.New(slog.NewTextHandler(std.err, nil))
	var open closers
	defer open.closeInto(&err)

	// A station sees what a proxy has evicted, seldom twice, so recency is all it has to go by.
	objects, err := store.NewMemory(store.Config{MaxBytes: int64(f.memory), Policy: policy.LRU})
	if err != nil {
		return err
	}
	end, err := f.peers.listen(f.listen, logger)
	if err != nil {
		return err
	}
	open.add(end)
	station, err := backupicp.NewStation(backupicp.StationConfig{Transport: end, Seeds: f.join, Store: objects, Copies: f.copies, Logger: logger})
	if err != nil {
		return err
	}
	open.add(station)

	if err := station.Join(ctx); err != nil && ctx.Err() == nil {
		logger.Warn("not in a cluster yet; still trying", "error", err)
	}
	logger.Info("station is serving", "listen", end.Addr())
	<-ctx.Done()

	leaving, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaveTimeout)
	defer cancel()
	if err := station.Leave(leaving); err != nil {
		logger.Warn("left without telling every neighbour", "error", err)
	}
	return nil
}
