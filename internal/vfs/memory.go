package vfs

import (
	"io"
	"io/fs"
	"maps"
	"slices"
	"sync"
)

// NewMemory returns an empty directory in memory. Its files outlive Close.
func NewMemory() Dir { return &memDir{files: map[string]*memData{}} }

type memDir struct {
	mu    sync.Mutex // also guards the files
	files map[string]*memData
}

type memData struct{ bytes []byte }

func (m *memData) resize(size int) {
	if extra := size - len(m.bytes); extra > 0 {
		m.bytes = append(m.bytes, make([]byte, extra)...)
	}
	m.bytes = m.bytes[:size]
}

func (d *memDir) List() ([]string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Sorted(maps.Keys(d.files)), nil
}

// with calls f on the named file, under the lock.
func (d *memDir) with(op, name string, f func(*memData)) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	data := d.files[name]
	if data == nil {
		return &fs.PathError{Op: op, Path: name, Err: fs.ErrNotExist}
	}
	f(data)
	return nil
}

func (d *memDir) Open(name string) (file File, err error) {
	err = d.with("open", name, func(data *memData) { file = &memFile{mu: &d.mu, data: data} })
	return file, err
}

func (d *memDir) Create(name string) (File, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.files[name] = &memData{}
	return &memFile{mu: &d.mu, data: d.files[name]}, nil
}

func (d *memDir) Rename(from, to string) error {
	return d.with("rename", from, func(data *memData) {
		delete(d.files, from)
		d.files[to] = data
	})
}

func (d *memDir) Remove(name string) error {
	return d.with("remove", name, func(*memData) { delete(d.files, name) })
}

func (d *memDir) Sync() error  { return nil }
func (d *memDir) Close() error { return nil }

type memFile struct {
	mu   *sync.Mutex
	data *memData // nil once closed
}

// with calls do under the lock, unless the file is closed.
func (f *memFile) with(do func()) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.data == nil {
		return fs.ErrClosed
	}
	do()
	return nil
}

func (f *memFile) ReadAt(p []byte, off int64) (n int, err error) {
	err = f.with(func() { n = copy(p, f.data.bytes[min(int(off), len(f.data.bytes)):]) })
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *memFile) WriteAt(p []byte, off int64) (n int, err error) {
	err = f.with(func() {
		f.data.resize(max(len(f.data.bytes), int(off)+len(p)))
		n = copy(f.data.bytes[off:], p)
	})
	return n, err
}

func (f *memFile) Size() (size int64, err error) {
	err = f.with(func() { size = int64(len(f.data.bytes)) })
	return size, err
}

func (f *memFile) Truncate(size int64) error { return f.with(func() { f.data.resize(int(size)) }) }
func (f *memFile) Sync() error               { return f.with(func() {}) }
func (f *memFile) Close() error              { return f.with(func() { f.data = nil }) }
