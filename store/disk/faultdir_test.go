package disk

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/coopcache/coopcache/internal/vfs"
)

var errIO = errors.New("input/output error")

// A faultDir is a directory in memory that knows what has been synced, and
// whose calls can be made to fail or to wait.
type faultDir struct {
	mu      sync.Mutex
	files   map[string]*inode
	durable map[string]*inode
	renames []func(map[string]*inode) // changes of names since the last Sync
	hook    func(op, name string) error
	room    int            // if positive, the files cannot grow past this
	calls   map[string]int // by op
}

type inode struct {
	data, durable []byte
	unsynced      []change
}

// A change is a write, or a truncation to off if data is nil.
type change struct {
	off  int
	data []byte
}

func (c change) apply(b []byte) []byte {
	if end := c.off + len(c.data); end > len(b) {
		old := len(b)
		b = slices.Grow(b, end-old)[:end]
		clear(b[old:max(old, c.off)])
	}
	if c.data == nil {
		return b[:c.off]
	}
	copy(b[c.off:], c.data)
	return b
}

func newFaultDir() *faultDir {
	return &faultDir{files: map[string]*inode{}, durable: map[string]*inode{}, calls: map[string]int{}}
}

// setHook has hook called before each operation, which fails with its error.
func (d *faultDir) setHook(hook func(op, name string) error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hook = hook
}

// failing returns a hook that fails the given operations.
func failing(err error, ops ...string) func(op, name string) error {
	return func(op, _ string) error {
		if slices.Contains(ops, op) {
			return err
		}
		return nil
	}
}

// begin takes the lock, and returns what the hook has to say.
func (d *faultDir) begin(op, name string) (err error) {
	d.mu.Lock()
	if hook := d.hook; hook != nil {
		d.mu.Unlock()
		err = hook(op, name)
		d.mu.Lock()
	}
	d.calls[op]++
	return err
}

func (d *faultDir) count(op string) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.calls[op]
}

func (d *faultDir) size() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.sizeLocked()
}

func (d *faultDir) sizeLocked() (n int) {
	for _, f := range d.files {
		n += len(f.data)
	}
	return n
}

// afterPowerLoss returns what a restart finds. Each unsynced change is lost,
// kept, cut short, kept in some sectors, or garbled. With a nil rng all are lost.
func (d *faultDir) afterPowerLoss(rng *rand.Rand) *faultDir {
	d.mu.Lock()
	defer d.mu.Unlock()
	names := maps.Clone(d.durable)
	for _, rename := range d.renames {
		if rng != nil && rng.IntN(2) == 0 {
			rename(names)
		}
	}
	next := newFaultDir()
	for _, name := range slices.Sorted(maps.Keys(names)) {
		data := slices.Clone(names[name].durable)
		for _, c := range names[name].unsynced {
			if rng != nil {
				data = tear(rng, c, data)
			}
		}
		next.files[name] = &inode{data: data, durable: slices.Clone(data)}
	}
	next.durable = maps.Clone(next.files)
	return next
}

func tear(rng *rand.Rand, c change, b []byte) []byte {
	switch fate := rng.IntN(8); {
	case fate < 3:
		return b
	case fate < 5 || len(c.data) == 0:
		return c.apply(b)
	case fate == 5:
		return change{c.off, c.data[:rng.IntN(len(c.data))]}.apply(b)
	case fate == 6:
		for at := 0; at < len(c.data); at += 512 {
			if rng.IntN(2) == 0 {
				b = change{c.off + at, c.data[at:min(at+512, len(c.data))]}.apply(b)
			}
		}
		return b
	}
	b = c.apply(b)
	for range 20 {
		b[c.off+rng.IntN(len(c.data))] = byte(rng.Uint32())
	}
	return b
}

func (d *faultDir) changeNames(rename func(map[string]*inode)) {
	rename(d.files)
	d.renames = append(d.renames, rename)
}

func (d *faultDir) List() ([]string, error) {
	err := d.begin("list", "")
	defer d.mu.Unlock()
	return slices.Sorted(maps.Keys(d.files)), err
}

func (d *faultDir) Open(name string) (vfs.File, error) {
	err := d.begin("open", name)
	defer d.mu.Unlock()
	if err != nil {
		return nil, err
	}
	if d.files[name] == nil {
		return nil, fs.ErrNotExist
	}
	return &faultFile{dir: d, name: name, inode: d.files[name]}, nil
}

func (d *faultDir) Create(name string) (vfs.File, error) {
	err := d.begin("create", name)
	defer d.mu.Unlock()
	if err != nil {
		return nil, err
	}
	n := &inode{}
	d.changeNames(func(names map[string]*inode) { names[name] = n })
	return &faultFile{dir: d, name: name, inode: n}, nil
}

func (d *faultDir) Rename(from, to string) error {
	err := d.begin("rename", from)
	defer d.mu.Unlock()
	if n := d.files[from]; err == nil {
		d.changeNames(func(names map[string]*inode) {
			delete(names, from)
			names[to] = n
		})
	}
	return err
}

func (d *faultDir) Remove(name string) error {
	err := d.begin("remove", name)
	defer d.mu.Unlock()
	if err != nil {
		return err
	}
	if d.files[name] == nil {
		return fs.ErrNotExist
	}
	d.changeNames(func(names map[string]*inode) { delete(names, name) })
	return nil
}

func (d *faultDir) Sync() error {
	err := d.begin("sync", "")
	defer d.mu.Unlock()
	if err == nil {
		d.durable, d.renames = maps.Clone(d.files), nil
	}
	return err
}

func (d *faultDir) Close() error { return nil }

type faultFile struct {
	dir  *faultDir
	name string
	*inode
	closed bool
}

func (f *faultFile) begin(op string) error {
	err := f.dir.begin(op, f.name)
	if f.closed {
		return fs.ErrClosed
	}
	return err
}

func (f *faultFile) change(c change) {
	f.data = c.apply(f.data)
	f.unsynced = append(f.unsynced, c)
}

func (f *faultFile) ReadAt(p []byte, off int64) (int, error) {
	err := f.begin("read")
	defer f.dir.mu.Unlock()
	if err != nil {
		return 0, err
	}
	f.dir.calls["bytes read"] += len(p)
	if n := copy(p, f.data[min(int(off), len(f.data)):]); n < len(p) {
		return n, io.EOF
	}
	return len(p), nil
}

// WriteAt writes half of p when it fails with errIO.
func (f *faultFile) WriteAt(p []byte, off int64) (int, error) {
	err := f.begin("write")
	defer f.dir.mu.Unlock()
	growth := int(off) + len(p) - len(f.data)
	switch {
	case errors.Is(err, errIO):
		p = p[:len(p)/2]
	case err != nil:
		return 0, err
	case f.dir.room > 0 && growth > 0 && f.dir.sizeLocked()+growth > f.dir.room:
		return 0, errFull
	}
	f.change(change{int(off), append([]byte{}, p...)})
	return len(p), err
}

func (f *faultFile) Truncate(size int64) error {
	err := f.begin("truncate")
	defer f.dir.mu.Unlock()
	if err == nil {
		f.change(change{off: int(size)})
	}
	return err
}

// Sync does as Linux does when it fails with errIO: reads still see the
// changes, but no later Sync writes them.
func (f *faultFile) Sync() error {
	err := f.begin("sync")
	defer f.dir.mu.Unlock()
	if err == nil {
		for _, c := range f.unsynced {
			f.durable = c.apply(f.durable)
		}
	}
	if err == nil || errors.Is(err, errIO) {
		f.unsynced = nil
	}
	return err
}

func (f *faultFile) Size() (int64, error) {
	err := f.begin("size")
	defer f.dir.mu.Unlock()
	return int64(len(f.data)), err
}

func (f *faultFile) Close() error {
	f.dir.mu.Lock()
	defer f.dir.mu.Unlock()
	f.closed = true
	return nil
}
