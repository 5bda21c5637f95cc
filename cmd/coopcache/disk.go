package main

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"log/slog"
	"os"

	"github.com/coopcache/coopcache/store/disk"
)

const (
	defaultDiskSize = 1 << 30
	minDiskSize     = 256 << 10
)

// diskFlags say where a node keeps objects across restarts.
type diskFlags struct {
	dir  string
	size byteSize
}

func (d *diskFlags) register(flags *flag.FlagSet) {
	flags.StringVar(&d.dir, "disk", "", "`directory` that keeps objects across restarts; absent, empty or from an earlier run")
	flags.Var(&d.size, "disk-size", "`size` that the files in -disk may reach (default 1GiB)")
}

func (d *diskFlags) resolve() error {
	switch {
	case d.dir == "" && d.size != 0:
		return usagef("-disk-size needs -disk")
	case d.dir != "" && d.size == 0:
		d.size = defaultDiskSize
	case d.dir != "" && d.size < minDiskSize:
		return usagef("-disk-size is %s; want at least 256KiB", &d.size)
	}
	return nil
}

func (s *service) openDisk(d diskFlags, memory int64, grouping disk.Grouping) (*disk.Store, error) {
	files, err := disk.Open(disk.Config{Dir: d.dir, MaxBytes: int64(d.size), MaxMemoryBytes: max(memory, 1), Grouping: grouping, Logger: s.logger})
	if err != nil {
		return nil, fmt.Errorf("-disk: %w", err)
	}
	s.open.add(diskCloser{files, d.dir, s.logger})
	watch(s.readout, "disk", files.Stats)
	return files, nil
}

// A diskCloser fails the command for objects that could not be written, unless
// their directory was removed: then there was nothing to keep.
type diskCloser struct {
	files  *disk.Store
	dir    string
	logger *slog.Logger
}

func (d diskCloser) Close() error {
	err := d.files.Close()
	if err == nil {
		return nil
	}
	if _, statErr := os.Stat(d.dir); errors.Is(statErr, fs.ErrNotExist) {
		d.logger.Warn("the directory of -disk is gone, so the next run starts empty", "error", err)
		return nil
	}
	return fmt.Errorf("-disk: %w", err)
}
