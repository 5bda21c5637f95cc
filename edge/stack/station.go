package stack

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/store/policy"
)

// DefaultStationMemory is the default of StationConfig.Memory.
const DefaultStationMemory Size = 64 << 20

const leaveTimeout = 3 * time.Second

// StationConfig sets up a [Station].
type StationConfig struct {
	// Listen is the address for proxies and other stations. The default is 127.0.0.1:7000.
	Listen string `key:"listen"`

	// Join lists stations to join through. With none, this one founds a client cluster.
	Join []string `key:"join"`

	// ID decides the place on the ring. The default is a name kept in the disk's
	// directory, or without a disk the address.
	ID string `key:"id"`

	// Copies is the number of stations that keep each object, up to 8. The default is 3.
	Copies int `key:"copies"`

	// Memory is the memory to lend, or with a disk its buffer. The default is 64 MiB.
	Memory Size `key:"memory"`

	Disk  Disk  `key:"disk"`
	Peers Peers `key:"peers"`

	// Logger hears from every part. The default is [slog.Default].
	Logger *slog.Logger
}

// A Station lends a machine's storage to the proxies that back up to its client cluster.
type Station struct {
	assembly
	station  *backupicp.Station
	id, addr string
}

// OpenStation opens the store and the port. Call [Station.Join] next.
func OpenStation(cfg StationConfig) (*Station, error) {
	if cfg.Copies < 0 || cfg.Copies > 8 {
		return nil, setting.Errorf("`copies` is %d; want 1 to 8", cfg.Copies)
	}
	if err := cmp.Or(cfg.Disk.check(), setting.CheckAddrs("join", cfg.Join)); err != nil {
		return nil, err
	}
	s := &Station{}
	s.setLogger(cfg.Logger)
	if err := s.assemble(cfg); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Station) assemble(cfg StationConfig) error {
	objects, err := s.openStore(cfg)
	if err != nil {
		return err
	}
	if cfg.ID == "" && cfg.Disk.Dir != "" {
		if cfg.ID, err = keptID(cfg.Disk.Dir); err != nil {
			return fmt.Errorf("`disk.dir`: keeping the station's name: %w", err)
		}
	}
	end, err := s.openTransport("transport", cfg.Peers, cmp.Or(cfg.Listen, "127.0.0.1:7000"))
	if err != nil {
		return err
	}
	s.station, err = backupicp.NewStation(backupicp.StationConfig{
		Transport: end, SeedAddrs: cfg.Join, Name: cfg.ID, Store: objects, Copies: cmp.Or(cfg.Copies, 3), Logger: s.logger,
	})
	if err != nil {
		return err
	}
	s.open.Add(s.station)
	s.open.AddFunc(s.leave)
	watch(&s.assembly, "station", s.station.Stats)
	s.id, s.addr = cmp.Or(cfg.ID, end.Addr()), end.Addr()
	return nil
}

// openStore groups and ranks nothing: a station sees what a proxy has evicted,
// seldom twice, and under random names.
func (s *Station) openStore(cfg StationConfig) (coopcache.Store, error) {
	memory := int64(cmp.Or(cfg.Memory, DefaultStationMemory))
	if cfg.Disk.Dir != "" {
		return s.openDisk(cfg.Disk.config(memory, disk.Ungrouped))
	}
	return s.openMemory(store.Config{MaxBytes: memory, Policy: policy.LRU})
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

func (s *Station) leave() {
	ctx, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	if err := s.station.Leave(ctx); err != nil {
		s.logger.Warn("left without telling every neighbour", "error", err)
	}
}

// Join enters the client cluster. After an error the station goes on trying by itself.
func (s *Station) Join(ctx context.Context) error { return s.station.Join(ctx) }

// ID returns the name that decides the station's place on the ring.
func (s *Station) ID() string { return s.id }

// Addr returns the address for proxies and other stations.
func (s *Station) Addr() string { return s.addr }

// Parts lists the parts in use.
func (s *Station) Parts() []Part { return s.listParts() }

// Close tells the station's neighbours that it leaves, and closes every part.
func (s *Station) Close() error { return s.open.Close() }
