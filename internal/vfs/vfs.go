// Package vfs is the little that the disk store needs of a file system: one
// locked, flat directory. It has a real one and one in memory.
package vfs

import (
	"errors"
	"io"
)

// ErrLocked means that the directory is open elsewhere.
var ErrLocked = errors.New("directory is in use by another store")

// A Dir is a directory that its holder has to itself. It is safe for concurrent use.
type Dir interface {
	// List returns the names of the files, sorted.
	List() ([]string, error)

	// Open opens a file for reading and writing.
	Open(name string) (File, error)

	// Create is Open for a file that is new, or that it empties.
	Create(name string) (File, error)

	Rename(from, to string) error
	Remove(name string) error

	// Sync makes every earlier Create, Rename and Remove durable.
	Sync() error

	// Close releases the lock.
	Close() error
}

// A File is safe for concurrent use. Calls that come after Close fail.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error

	// Sync makes every earlier write durable.
	Sync() error
}
