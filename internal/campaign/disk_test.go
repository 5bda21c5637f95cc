package campaign

import (
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/coopcache/coopcache/internal/campaign/sched"
	"github.com/coopcache/coopcache/internal/vfs"
)

// A drive is a directory whose calls take time, and that remembers what each file
// held at its last Sync. Changes of names last at once.
type drive struct {
	vfs.Dir
	rng   *rand.Rand
	files map[string]*fileHistory
}

type fileHistory struct {
	synced   []byte
	unsynced []fileChange
}

// A fileChange is a write, or a truncation if it has no data.
type fileChange struct {
	offset int
	data   []byte
}

func (c fileChange) applyTo(content []byte) []byte {
	end := c.offset + len(c.data)
	content = append(content, make([]byte, max(end-len(content), 0))...)
	if copy(content[c.offset:], c.data); len(c.data) == 0 {
		return content[:end]
	}
	return content
}

func newDrive(rng *rand.Rand) *drive {
	return &drive{Dir: vfs.NewMemory(), rng: rng, files: map[string]*fileHistory{}}
}

// afterCrash returns what a restart finds, and how many changes it lacks in whole or in part.
func (d *drive) afterCrash() (next *drive, lost int) {
	next = newDrive(d.rng)
	for _, name := range slices.Sorted(maps.Keys(d.files)) {
		content := slices.Clone(d.files[name].synced)
		for _, c := range d.files[name].unsynced {
			switch fate := d.rng.IntN(4); {
			case fate == 0:
				content = c.applyTo(content)
				continue
			case fate == 1 && len(c.data) > 1:
				content = fileChange{c.offset, c.data[:1+d.rng.IntN(len(c.data)-1)]}.applyTo(content)
			}
			lost++
		}
		file := must(next.Dir.Create(name))
		must(file.WriteAt(content, 0))
		next.files[name] = &fileHistory{synced: content}
	}
	return next, lost
}

func (d *drive) Open(name string) (vfs.File, error) {
	file, err := d.Dir.Open(name)
	return driveFile{file, d.rng, d.files[name]}, err
}

func (d *drive) Create(name string) (vfs.File, error) {
	file, err := d.Dir.Create(name)
	d.files[name] = new(fileHistory)
	return driveFile{file, d.rng, d.files[name]}, err
}

func (d *drive) Rename(from, to string) error {
	if history := d.files[from]; history != nil {
		delete(d.files, from)
		d.files[to] = history
	}
	return d.Dir.Rename(from, to)
}

func (d *drive) Remove(name string) error {
	delete(d.files, name)
	return d.Dir.Remove(name)
}

type driveFile struct {
	vfs.File
	rng     *rand.Rand
	history *fileHistory
}

func (f driveFile) ReadAt(p []byte, offset int64) (int, error) {
	sched.Sleep(upTo(f.rng, 2*time.Millisecond))
	return f.File.ReadAt(p, offset)
}

func (f driveFile) WriteAt(p []byte, offset int64) (int, error) {
	n, err := f.File.WriteAt(p, offset)
	if n > 0 {
		f.history.unsynced = append(f.history.unsynced, fileChange{int(offset), slices.Clone(p[:n])})
	}
	return n, err
}

func (f driveFile) Truncate(size int64) error {
	err := f.File.Truncate(size)
	if err == nil {
		f.history.unsynced = append(f.history.unsynced, fileChange{offset: int(size)})
	}
	return err
}

func (f driveFile) Sync() error {
	sched.Sleep(upTo(f.rng, 10*time.Millisecond))
	for _, c := range f.history.unsynced {
		f.history.synced = c.applyTo(f.history.synced)
	}
	f.history.unsynced = nil
	return f.File.Sync()
}
