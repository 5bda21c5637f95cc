package disk

import (
	"fmt"
	"time"

	"github.com/coopcache/coopcache/internal/vfs"
)

// logInterval keeps a failing disk from flooding the log. Stats counts every failure.
const logInterval = time.Minute

// writeFailed counts and logs a failure to change the disk. A Flush that is under way reports it.
func (s *Store) writeFailed(doing string, err error) {
	err = fmt.Errorf("disk: %s: %w", doing, err)
	s.mu.Lock()
	s.stats.writeErrors.Add(1)
	s.lastErr = err
	if vfs.IsFull(err) {
		s.lowerLimit(0)
	}
	s.mu.Unlock()
	s.logError("disk: cannot write; serving from memory and from what is on disk", err)
}

// readFailed counts and logs a cluster that did not give what the index promised.
func (s *Store) readFailed(at address, err error) {
	if err == nil {
		err = errChecksum
	}
	s.stats.damaged.Add(1)
	s.logError("disk: dropping a damaged cluster", fmt.Errorf("%s at offset %d: %w", segmentName(at.segment), at.offset, err))
}

func (s *Store) logError(message string, err error) {
	now := s.cfg.Clock.Now()
	s.mu.Lock()
	due := !now.Before(s.nextLog)
	if due {
		s.nextLog = now.Add(logInterval)
	}
	s.mu.Unlock()
	if due {
		s.cfg.Logger.Error(message, "dir", s.cfg.Dir, "error", err)
	}
}
