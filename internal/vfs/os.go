package vfs

import (
	"errors"
	"io/fs"
	"os"
	"slices"
)

// systemNames are what a system may put in a volume or a directory that its user takes for empty.
var systemNames = []string{
	lockName, "lost+found", ".snapshot", ".zfs",
	".DS_Store", ".fseventsd", ".Spotlight-V100", ".TemporaryItems", ".Trashes",
	"$RECYCLE.BIN", "System Volume Information",
}

// OpenDir creates the directory if need be, and locks it until Close or the
// end of the process. The lock leaves nothing behind in the directory.
func OpenDir(path string) (Dir, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(path)
	if err != nil {
		return nil, err
	}
	held, err := lock(root)
	if err != nil {
		root.Close()
		return nil, err
	}
	return &osDir{root: root, held: held}, nil
}

// An osDir keeps to the directory that it locked, even if its path passes to another.
type osDir struct {
	root *os.Root
	held *os.File
}

func (d *osDir) List() ([]string, error) {
	entries, err := fs.ReadDir(d.root.FS(), ".")
	var names []string
	for _, e := range entries {
		if !slices.Contains(systemNames, e.Name()) {
			names = append(names, e.Name())
		}
	}
	return names, err
}

func (d *osDir) Open(name string) (File, error) { return d.open(name, 0) }

func (d *osDir) Create(name string) (File, error) { return d.open(name, os.O_CREATE|os.O_TRUNC) }

func (d *osDir) open(name string, flag int) (File, error) {
	f, err := d.root.OpenFile(name, os.O_RDWR|flag, 0o600)
	if err != nil {
		return nil, err
	}
	return osFile{f}, nil
}

func (d *osDir) Rename(from, to string) error { return d.root.Rename(from, to) }

func (d *osDir) Remove(name string) error { return d.root.Remove(name) }

func (d *osDir) Sync() error { return syncDir(d.held) }

func (d *osDir) Close() error { return errors.Join(unlock(d.held), d.root.Close()) }

type osFile struct{ *os.File }

func (f osFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}
