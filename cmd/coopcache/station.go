package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/store/policy"
)

const leaveTimeout = 3 * time.Second

type stationFlags struct {
	listen, id string
	disk       diskFlags
	join       commaList
	memory     byteSize
	copies     int
	peers      peerFlags
}

func parseStation(args []string, std stdio) (stationFlags, error) {
	f := stationFlags{memory: 64 << 20}
	flags := flag.NewFlagSet("station", flag.ContinueOnError)
	flags.StringVar(&f.listen, "listen", "127.0.0.1:7000", "`address` for proxies and other stations")
	flags.Var(&f.join, "join", "`stations` to join through, between commas; none founds a cluster")
	flags.Var(&f.memory, "memory", "`size` of the memory to lend")
	f.disk.register(flags)
	flags.StringVar(&f.id, "id", "", "`name` that decides the place on the ring (default: one kept in -disk, or else the address)")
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
	err := cmp.Or(f.disk.resolve(), checkAddrs("join", f.join))
	return f, err
}

func runStation(ctx context.Context, args []string, std stdio) (err error) {
	f, err := parseStation(args, std)
	if err != nil {
		return err
	}
	logger := slog.New(slog.NewTextHandler(std.err, nil))
	var open closers
	defer open.closeInto(&err)

	objects, err := openStationStore(f, logger)
	if err != nil {
		return err
	}
	open.add(objects)
	if f.id == "" && f.disk.dir != "" {
		if f.id, err = keptID(f.disk.dir); err != nil {
			return fmt.Errorf("-disk: keeping the station's name: %w", err)
		}
	}
	end, err := f.peers.listen(f.listen, logger)
	if err != nil {
		return err
	}
	open.add(end)
	station, err := backupicp.NewStation(backupicp.StationConfig{Transport: end, Seeds: f.join, Name: f.id, Store: objects, Copies: f.copies, Logger: logger})
	if err != nil {
		return err
	}
	open.add(station)

	if err := station.Join(ctx); err != nil && ctx.Err() == nil {
		logger.Warn("not in a cluster yet; still trying", "error", err)
	}
	logger.Info("station is serving", "listen", end.Addr(), "id", cmp.Or(f.id, end.Addr()))
	<-ctx.Done()

	leaving, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaveTimeout)
	defer cancel()
	if err := station.Leave(leaving); err != nil {
		logger.Warn("left without telling every neighbour", "error", err)
	}
	return nil
}

type stationStore interface {
	coopcache.Store
	io.Closer
}

// openStationStore goes by recency alone: a station sees what a proxy has
// evicted, seldom twice, and under random names that give nothing to group by.
func openStationStore(f stationFlags, logger *slog.Logger) (stationStore, error) {
	if f.disk.dir != "" {
		return f.disk.open(int64(f.memory), disk.Ungrouped, logger)
	}
	return store.NewMemory(store.Config{MaxBytes: int64(f.memory), Policy: policy.LRU})
}

// keptID returns the name in dir, and makes one the first time. The objects in
// dir belong to that name's place on the ring, whatever address the station has.
func keptID(dir string) (string, error) {
	path := filepath.Join(dir, "station.id")
	text, err := os.ReadFile(path)
	if id := strings.TrimSpace(string(text)); id != "" || err != nil && !errors.Is(err, fs.ErrNotExist) {
		return id, err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return "", err
	}
	id := rand.Text()
	_, err = fmt.Fprintln(file, id)
	return id, errors.Join(err, file.Sync(), file.Close())
}
