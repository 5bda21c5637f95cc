package stack

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"

	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/store/disk"
)

// DefaultDiskSize is the default of Disk.Size.
const DefaultDiskSize Size = 1 << 30

// MinDiskSize is the least Disk.Size.
const MinDiskSize = 256 << 10

// Disk keeps every object across restarts.
type Disk struct {
	// Dir is absent, empty or from an earlier run. The default is no disk.
	Dir string `key:"dir,path"`

	// Size bounds the files in Dir. The default is 1 GiB.
	Size Size `key:"size"`

	// Grouping names the [disk.Grouping] that chooses which objects are written
	// and read together. The default is "static", and in a station "none".
	Grouping string `key:"grouping"`
}

var groupings = map[string]disk.Grouping{string(disk.Static): disk.Static, string(disk.Dynamic): disk.Dynamic, string(disk.Ungrouped): disk.Ungrouped}

func (d Disk) check() error {
	switch {
	case d.Dir == "":
		return setting.Needs("disk", d, "`disk.dir`")
	case d.Size != 0 && d.Size < MinDiskSize:
		return setting.Errorf("`disk.size` is %s; want at least 256KiB", d.Size)
	}
	return setting.CheckChoice("disk.grouping", d.Grouping, groupings)
}

func (d Disk) config(memory int64, grouping disk.Grouping) disk.Config {
	return disk.Config{
		Dir: d.Dir, MaxBytes: int64(cmp.Or(d.Size, DefaultDiskSize)), MaxMemoryBytes: max(memory, 1),
		Grouping: cmp.Or(groupings[d.Grouping], grouping),
	}
}

func (a *assembly) openDisk(cfg disk.Config) (*disk.Store, error) {
	cfg.Logger = cmp.Or(cfg.Logger, a.logger)
	files, err := disk.Open(cfg)
	if err != nil {
		return nil, fmt.Errorf("`disk.dir`: %w", err)
	}
	a.open.Add(diskCloser{files, cfg.Dir, a.logger})
	watch(a, "disk", files.Stats)
	return files, nil
}

// A diskCloser fails for objects that could not be written, unless their
// directory was removed: then there was nothing to keep.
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
		d.logger.Warn("the disk's directory is gone, so the next run starts empty", "error", err)
		return nil
	}
	return fmt.Errorf("`disk.dir`: %w", err)
}
