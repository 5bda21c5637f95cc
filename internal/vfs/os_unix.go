//go:build unix && !aix

package vfs

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// lockName is empty because the directory itself takes the lock.
const lockName = ""

func lock(root *os.Root) (*os.File, error) {
	dir, err := root.Open(".")
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		dir.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, ErrLocked
		}
		return nil, &os.PathError{Op: "flock", Path: root.Name(), Err: err}
	}
	return dir, nil
}

// unlock does not leave it to Close: a child that has yet to exec has the descriptor too.
func unlock(dir *os.File) error {
	_ = unix.Flock(int(dir.Fd()), unix.LOCK_UN) // if this fails, Close still does it in the end
	return dir.Close()
}

// syncDir does what it can: some network and FUSE file systems cannot sync a directory.
func syncDir(dir *os.File) error {
	err := dir.Sync()
	if errors.Is(err, unix.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

// IsFull reports whether err says that the file system or a quota has no room.
func IsFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }
