package sim

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
)

const spoolBuffer = 4 << 20

// A spool is bytes that are written once and read many times. It keeps the last
// few megabytes in memory, and the rest in a temporary file.
type spool struct {
	file     *os.File
	fileSize int64
	unlinked bool
	tail     []byte // append here, then call spill
}

func (s *spool) spill() (err error) {
	if len(s.tail) < spoolBuffer {
		return nil
	}
	if s.file == nil {
		if s.file, err = os.CreateTemp("", "coopcache-sim-"); err != nil {
			return fmt.Errorf("sim: a long trace needs a temporary file: %w", err)
		}
		// Where an open file can be removed, not even a kill leaves it behind.
		s.unlinked = os.Remove(s.file.Name()) == nil
	}
	if _, err := s.file.Write(s.tail); err != nil {
		return fmt.Errorf("sim: writing the trace's temporary file: %w", err)
	}
	s.fileSize += int64(len(s.tail))
	s.tail = s.tail[:0]
	return nil
}

func (s *spool) reader() io.Reader {
	if s.file == nil {
		return bytes.NewReader(s.tail)
	}
	return io.MultiReader(io.NewSectionReader(s.file, 0, s.fileSize), bytes.NewReader(s.tail))
}

func (s *spool) close() error {
	if s.file == nil {
		return nil
	}
	err := s.file.Close()
	if !s.unlinked {
		err = errors.Join(err, os.Remove(s.file.Name()))
	}
	return err
}
