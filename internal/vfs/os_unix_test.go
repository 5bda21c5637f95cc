//go:build unix && !aix

package vfs

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// Between fork and exec, a child has a copy of every descriptor, and so of the lock.
func TestCloseUnlocksWhileAChildHasTheDescriptor(t *testing.T) {
	path := t.TempDir()
	dir := openDir(t, path)
	child, err := unix.Dup(int(dir.(*osDir).held.Fd()))
	must(t, err)
	defer unix.Close(child)
	must(t, dir.Close())
	openDir(t, path)
}

func TestOnlyTheDirectoryThatWasLockedIsChanged(t *testing.T) {
	path := filepath.Join(t.TempDir(), "cache")
	first := openDir(t, path)
	must(t, os.Rename(path, path+".old"))
	second := openDir(t, path)
	for _, dir := range []Dir{first, second} {
		f, err := dir.Create("index")
		must(t, err)
		must(t, f.Close())
	}
	must(t, errors.Join(first.Rename("index", "gone"), first.Remove("gone")))
	if names, err := second.List(); len(names) != 1 {
		t.Errorf("the second directory holds %q, %v", names, err)
	}
}

// A pipe stands in for a directory on a file system that has no such call.
func TestDirectoryThatCannotBeSyncedIsUsable(t *testing.T) {
	r, w, err := os.Pipe()
	must(t, err)
	defer w.Close()
	must(t, syncDir(r))
	if r.Close(); syncDir(r) == nil {
		t.Error("another error was hidden too")
	}
}
