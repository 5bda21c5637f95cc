package disk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"github.com/coopcache/coopcache"
)

// A note is a small file that the store's user keeps beside the objects, so that the
// two are moved and removed together. Unlike an object it is never evicted, and each
// change is synced before it returns. An array keeps its journal in one.

const (
	notePrefix   = "note-"
	noteTemp     = "note.tmp"
	maxNoteName  = 64
	maxNoteBytes = 1 << 30
)

// notes orders the calls on them.
type notes struct {
	turn
	closed bool
}

// withNote runs f on the file name of a note.
func (s *Store) withNote(ctx context.Context, name string, f func(file string) error) error {
	if name == "" || len(name) > maxNoteName || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-") != "" {
		return fmt.Errorf("%w: disk: a note is named %q; want 1 to %d of a-z, 0-9 and -", coopcache.ErrConfig, name, maxNoteName)
	}
	if err := s.notes.take(ctx); err != nil {
		return err
	}
	defer s.notes.release()
	if s.notes.closed {
		return coopcache.ErrClosed
	}
	if err := f(notePrefix + name); err != nil {
		return fmt.Errorf("disk: note %q: %w", name, err)
	}
	return nil
}

// ReadNote returns a note, which is empty if it was never written. Notes are files in
// the store's directory that do not count against MaxBytes. They have no checksum.
func (s *Store) ReadNote(ctx context.Context, name string) (data []byte, err error) {
	err = s.withNote(ctx, name, func(file string) error {
		f, err := s.dir.Open(file)
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		} else if err != nil {
			return err
		}
		defer f.Close()
		size, err := f.Size()
		if err != nil {
			return err
		} else if size > maxNoteBytes {
			return fmt.Errorf("%w: it has %d bytes, the limit is %d", coopcache.ErrTooLarge, size, maxNoteBytes)
		}
		data, err = io.ReadAll(io.NewSectionReader(f, 0, size))
		return err
	})
	return data, err
}

// WriteNote replaces a note. After a crash it is either the old or the new. With no
// data it removes the note, which needs no free space.
func (s *Store) WriteNote(ctx context.Context, name string, data []byte) error {
	return s.withNote(ctx, name, func(file string) error {
		if len(data) == 0 {
			if err := s.dir.Remove(file); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
			return s.dir.Sync()
		}
		err := replaceFile(s.dir, noteTemp, file, data)
		if err != nil {
			_ = s.dir.Remove(noteTemp) // it may be taking the last room
		}
		return err
	})
}

// AppendNote adds to a note that has been written. After a crash or an error, any part
// of data may be there, or garbled.
func (s *Store) AppendNote(ctx context.Context, name string, data []byte) error {
	return s.withNote(ctx, name, func(file string) error {
		f, err := s.dir.Open(file)
		if err != nil {
			return err
		}
		size, err := f.Size()
		if err == nil {
			_, err = f.WriteAt(data, size)
		}
		return errors.Join(err, f.Sync(), f.Close())
	})
}

func (s *Store) closeNotes() {
	_ = s.notes.take(context.Background()) // cannot fail: the context never ends
	defer s.notes.release()
	s.notes.closed = true
}
