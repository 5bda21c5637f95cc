package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"net/http"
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

const (
	leaveTimeout = 3 * time.Second
	stationConns = 2048 // the most that a transport opens and accepts
)

type stationFlags struct {
	listen, admin, id string
	disk              diskFlags
	join              commaList
	memory            byteSize
	copies            int
	peers             peerFlags
}

func parseStation(args []string, std stdio) (stationFlags, error) {
	f := stationFlags{memory: 64 << 20}
	flags := flag.NewFlagSet("station", flag.ContinueOnError)
	flags.StringVar(&f.listen, "listen", "127.0.0.1:7000", "`address` for proxies and other stations")
	flags.StringVar(&f.admin, "admin", "", "`address` for /healthz, /status and /metrics")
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
	case f.copies < 1 || f.copies > 8:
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
	s := newService(std)
	defer s.open.closeInto(&err)
	if err := s.bindAdmin(f.admin); err != nil {
		return err
	}
	station, err := s.openStation(f)
	if err != nil {
		return err
	}
	limitHeap(f.memory, f.disk.size, stationConns)
	if err := station.Join(ctx); err != nil && ctx.Err() == nil {
		s.logger.Warn("not in a cluster yet; still trying", "error", err)
	}
	err = s.run(ctx, "station", http.NewServeMux())

	leaving, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaveTimeout)
	defer cancel()
	if err := station.Leave(leaving); err != nil {
		s.logger.Warn("left without telling every neighbour", "error", err)
	}
	return err
}

func (s *service) openStation(f stationFlags) (*backupicp.Station, error) {
	objects, err := s.openStationStore(f)
	if err != nil {
		return nil, err
	}
	if f.id == "" && f.disk.dir != "" {
		if f.id, err = keptID(f.disk.dir); err != nil {
			return nil, fmt.Errorf("-disk: keeping the station's name: %w", err)
		}
	}
	end, err := s.openTransport("transport", &f.peers, f.listen)
	if err != nil {
		return nil, err
	}
	station, err := backupicp.NewStation(backupicp.StationConfig{Transport: end, SeedAddrs: f.join, Name: f.id, Store: objects, Copies: f.copies, Logger: s.logger})
	if err != nil {
		return nil, err
	}
	s.open.add(station)
	watch(s.readout, "station", station.Stats)
	s.announce("listen", end.Addr())
	s.identify(cmp.Or(f.id, end.Addr()))
	return station, nil
}

// openStationStore groups and ranks nothing: a station sees what a proxy has
// evicted, seldom twice, and under random names.
func (s *service) openStationStore(f stationFlags) (coopcache.Store, error) {
	if f.disk.dir != "" {
		return s.openDisk(f.disk, int64(f.memory), disk.Ungrouped)
	}
	return s.openMemory(store.Config{MaxBytes: int64(f.memory), Policy: policy.LRU})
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
