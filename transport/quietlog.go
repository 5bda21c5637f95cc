package transport

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"
)

const logInterval = 10 * time.Second

// A quietLog writes each message at most once a logInterval, so that a peer
// cannot fill the disk. Messages are constants, which bounds the map.
type quietLog struct {
	logger *slog.Logger

	mu   sync.Mutex
	seen map[string]logRecord
}

type logRecord struct {
	at         time.Time
	suppressed int
}

func newQuietLog(logger *slog.Logger) *quietLog {
	return &quietLog{logger: cmp.Or(logger, slog.Default()), seen: map[string]logRecord{}}
}

func (l *quietLog) warn(msg string, args ...any)  { l.log(slog.LevelWarn, msg, args) }
func (l *quietLog) error(msg string, args ...any) { l.log(slog.LevelError, msg, args) }

func (l *quietLog) log(level slog.Level, msg string, args []any) {
	suppressed, ok := l.admit(msg)
	if !ok {
		return
	}
	if suppressed > 0 {
		args = append(args, "suppressed", suppressed)
	}
	l.logger.Log(context.Background(), level, msg, args...)
}

func (l *quietLog) admit(msg string) (suppressed int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	last, seen := l.seen[msg]
	if seen && time.Since(last.at) < logInterval {
		last.suppressed++
		l.seen[msg] = last
		return 0, false
	}
	l.seen[msg] = logRecord{at: time.Now()}
	return last.suppressed, true
}
