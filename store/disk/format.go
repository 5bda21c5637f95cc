package disk

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"slices"

	"github.com/coopcache/coopcache/internal/vfs"
)

// The reasons for which [Open] refuses a directory. It leaves it untouched.
var (
	// ErrLocked means that another store, in any process, has the directory open.
	ErrLocked = vfs.ErrLocked

	// ErrForeign means that the directory holds something other than a store.
	ErrForeign = errors.New("directory is not a coopcache store")

	// ErrVersion means that a newer release wrote the directory.
	ErrVersion = errors.New("directory has a newer format")
)

const (
	formatVersion = 1
	formatName    = "coopcache.format"
	formatTemp    = "coopcache.format.tmp"
	formatPrefix  = "coopcache-disk %d "

	// The format line stands twice, in different pages, so that damage to one
	// does not cost the whole store.
	formatSecondCopy = pageBytes
)

func formatLine(salt uint64) []byte {
	line := fmt.Appendf(nil, formatPrefix+"%016x ", formatVersion, salt)
	return fmt.Appendf(line, "%08x\n", crc32.ChecksumIEEE(line))
}

func encodeFormat(salt uint64) []byte {
	line := formatLine(salt)
	return slices.Concat(line, bytes.Repeat([]byte{'\n'}, formatSecondCopy-len(line)), line)
}

// decodeFormat returns the salt of the first intact copy.
func decodeFormat(b []byte) (salt uint64, err error) {
	err = fmt.Errorf("%w: %s is not readable as a format file", ErrForeign, formatName)
	for _, at := range []int{0, formatSecondCopy} {
		line := b[min(at, len(b)):]
		var version int
		n, _ := fmt.Sscanf(string(line), formatPrefix+"%x", &version, &salt)
		if n == 2 && bytes.HasPrefix(line, formatLine(salt)) {
			return salt, nil
		}
		if n > 0 && version > formatVersion {
			err = fmt.Errorf("%w: version %d, and this release reads up to %d", ErrVersion, version, formatVersion)
		}
	}
	return 0, err
}

// claim returns the salt of the store whose files are names, and makes a new
// store if there are none. It writes nothing to a directory that it refuses.
func claim(dir vfs.Dir, names []string, cfg *Config) (salt uint64, err error) {
	if !slices.Contains(names, formatName) {
		for _, name := range names {
			if name != formatTemp {
				return 0, fmt.Errorf("%w: it holds %q and no %s; give an empty directory", ErrForeign, name, formatName)
			}
		}
		if salt = cfg.Seed; salt == 0 {
			salt = rand.Uint64()
		}
		return salt, writeFormat(dir, salt)
	}

	b, readErr := readFormat(dir)
	if salt, err = decodeFormat(b); err != nil {
		if readErr != nil {
			return 0, readErr
		}
		return 0, err
	}
	if !bytes.Equal(b, encodeFormat(salt)) {
		cfg.Logger.Warn("disk: rewriting a damaged format file", "dir", cfg.Dir, "error", writeFormat(dir, salt))
	}
	return salt, nil
}

// readFormat reads each copy by itself, since a bad sector fails a whole read.
func readFormat(dir vfs.Dir) ([]byte, error) {
	f, err := dir.Open(formatName)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	b := make([]byte, 2*formatSecondCopy)
	n := 0
	for _, at := range []int{0, formatSecondCopy} {
		var readErr error
		if n, readErr = f.ReadAt(b[at:at+formatSecondCopy], int64(at)); !errors.Is(readErr, io.EOF) {
			err = errors.Join(err, readErr)
		}
	}
	return b[:formatSecondCopy+n], err
}

func writeFormat(dir vfs.Dir, salt uint64) error {
	return replaceFile(dir, formatTemp, formatName, encodeFormat(salt))
}

// replaceFile gives name its data at once and durably, by way of temp.
func replaceFile(dir vfs.Dir, temp, name string, data []byte) error {
	f, err := dir.Create(temp)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(data, 0)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := dir.Rename(temp, name); err != nil {
		return err
	}
	return dir.Sync()
}
