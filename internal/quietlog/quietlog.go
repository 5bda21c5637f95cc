// Package quietlog logs what a peer or a stranger can cause at any rate.
package quietlog

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"
)

// Interval is the least time between two lines with one message.
const Interval = 10 * time.Second

// A Logger writes each message at most once an [Interval], with the number of
// times that it was held back. Messages must be constants, which bounds the map.
type Logger struct {
	logger *slog.Logger

	mu   sync.Mutex
	seen map[string]record
}

type record struct {
	at         time.Time
	suppressed int
}

// New returns a Logger that writes to logger, or to [slog.Default] if that is nil.
func New(logger *slog.Logger) *Logger {
	return &Logger{logger: cmp.Or(logger, slog.Default()), seen: map[string]record{}}
}

// Warn is [slog.Logger.Warn], and reports whether the line was written.
func (l *Logger) Warn(msg string, args ...any) bool { return l.log(slog.LevelWarn, msg, args) }

// Error is [slog.Logger.Error].
func (l *Logger) Error(msg string, args ...any) { l.log(slog.LevelError, msg, args) }

func (l *Logger) log(level slog.Level, msg string, args []any) bool {
	suppressed, ok := l.admit(msg)
	if !ok {
		return false
	}
	if suppressed > 0 {
		args = append(args, "suppressed", suppressed)
	}
	l.logger.Log(context.Background(), level, msg, args...)
	return true
}

func (l *Logger) admit(msg string) (suppressed int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	last, seen := l.seen[msg]
	if seen && time.Since(last.at) < Interval {
		last.suppressed++
		l.seen[msg] = last
		return 0, false
	}
	l.seen[msg] = record{at: time.Now()}
	return last.suppressed, true
}
