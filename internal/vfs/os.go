package vfs

import (
	"os"
	"path/filepath"
)

// OpenDir creates the directory if need be, and locks it until Close or the
// end of the process. The lock leaves nothing behind in the directory.
func OpenDir(path string) (Dir, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	held, err := lock(path)
	if err != nil {
		return nil, err
	}
	return &osDir{path: path, held: held}, nil
}

type osDir struct {
	path string
	held *os.File
}

func (d *osDir) List() ([]string, error) {
	entries, err := os.ReadDir(d.path)
	var names []string
	for _, e := range entries {
		// A mount point is empty but for lost+found.
		if name := e.Name(); name != "lost+found" && name != lockName {
			names = append(names, name)
		}
	}
	return names, err
}

func (d *osDir) Open(name string) (File, error) { return d.open(name, 0) }

func (d *osDir) Create(name string) (File, error) { return d.open(name, os.O_CREATE|os.O_TRUNC) }

func (d *osDir) open(name string, flag int) (File, error) {
	f, err := os.OpenFile(filepath.Join(d.path, name), os.O_RDWR|flag, 0o600)
	if err != nil {
		return nil, err
	}
	return osFile{f}, nil
}

func (d *osDir) Rename(from, to string) error {
	return os.Rename(filepath.Join(d.path, from), filepath.Join(d.path, to))
}

func (d *osDir) Remove(name string) error { return os.Remove(filepath.Join(d.path, name)) }

func (d *osDir) Sync() error { return syncDir(d.held) }

func (d *osDir) Close() error { return d.held.Close() }

type osFile struct{ *os.File }

func (f osFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}
