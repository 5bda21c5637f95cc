package vfs

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openDir(t *testing.T, path string) Dir {
	t.Helper()
	dir, err := OpenDir(path)
	must(t, err)
	t.Cleanup(func() { dir.Close() })
	return dir
}

func TestWhatTheSystemPutsInAnEmptyDirectoryIsNotListed(t *testing.T) {
	path := t.TempDir()
	for _, name := range []string{"lost+found", ".DS_Store", ".fseventsd", "System Volume Information", ".profile", "notes"} {
		must(t, os.WriteFile(filepath.Join(path, name), nil, 0o600))
	}
	if names, err := openDir(t, path).List(); !slices.Equal(names, []string{".profile", "notes"}) {
		t.Errorf("listed %q, %v", names, err)
	}
}
