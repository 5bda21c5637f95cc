//go:build (!unix && !windows) || aix

package vfs

import (
	"errors"
	"fmt"
	"os"
	"runtime"
)

const lockName = ""

func lock(*os.Root) (*os.File, error) {
	return nil, fmt.Errorf("locking a directory on %s: %w", runtime.GOOS, errors.ErrUnsupported)
}

func unlock(*os.File) error { return errors.ErrUnsupported }

func syncDir(*os.File) error { return errors.ErrUnsupported }

// IsFull reports false: no directory opens on this system.
func IsFull(error) bool { return false }
