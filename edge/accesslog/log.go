package accesslog

import (
	"cmp"
	"errors"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxPendingBytes = 4 << 20
	writePause      = 10 * time.Millisecond // so that a busy proxy does not make a system call for each line
	closeTimeout    = 2 * time.Second
)

// Config sets up a [Log]. Open is required.
type Config struct {
	// Open returns where to write, at the start and for each Reopen.
	Open func() (io.WriteCloser, error)

	// JSON writes an object on each line. The default is Squid's native format.
	JSON bool

	// Siblings are the HTTP addresses of other caches, as they are dialled.
	Siblings []string

	// Logger hears of failed writes. The default is [slog.Default].
	Logger *slog.Logger
}

// Stats counts a [Log]'s lines.
type Stats struct {
	Written int64 `json:"written"`
	Dropped int64 `json:"dropped"` // 4 MiB were waiting, or the write failed
}

// A Log writes in the background, so a slow or full disk holds up no request.
type Log struct {
	cfg                Config
	wake, reopen, done chan struct{}

	mu      sync.Mutex
	pending []byte
	lines   int64
	closed  bool

	written, dropped atomic.Int64

	// For the writing goroutine alone, until done is closed.
	out      io.WriteCloser
	failing  bool
	midLine  bool
	closeErr error
}

// New opens the log.
func New(cfg Config) (*Log, error) {
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	out, err := cfg.Open()
	if err != nil {
		return nil, err
	}
	l := &Log{cfg: cfg, out: out, wake: make(chan struct{}, 1), reopen: make(chan struct{}, 1), done: make(chan struct{})}
	go l.run()
	return l, nil
}

func raise(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}

func (l *Log) add(line []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed || len(l.pending)+len(line) > maxPendingBytes {
		l.dropped.Add(1)
		return
	}
	l.pending = append(l.pending, line...)
	l.lines++
	raise(l.wake)
}

func (l *Log) run() {
	defer close(l.done)
	var batch []byte
	for closed := false; !closed; {
		select {
		case <-l.wake:
		case <-l.reopen:
			l.switchOutput()
		}
		l.mu.Lock()
		lines := l.lines
		batch, l.pending, l.lines, closed = l.pending, batch[:0], 0, l.closed
		l.mu.Unlock()
		if lines > 0 {
			l.write(batch, lines)
			time.Sleep(writePause)
		}
	}
	l.closeErr = l.out.Close()
}

func (l *Log) write(batch []byte, lines int64) {
	if l.midLine {
		batch = append([]byte{'\n'}, batch...)
	}
	n, err := l.out.Write(batch)
	if n > 0 {
		l.midLine = batch[n-1] != '\n'
	}
	if err == nil {
		l.written.Add(lines)
	} else if l.dropped.Add(lines); !l.failing {
		l.cfg.Logger.Error("the access log cannot be written, and loses lines", "error", err)
	}
	l.failing = err != nil
}

func (l *Log) switchOutput() {
	out, err := l.cfg.Open()
	if err == nil {
		err, l.out = l.out.Close(), out
	}
	if err != nil {
		l.cfg.Logger.Error("reopening the access log", "error", err)
	}
}

// Reopen opens the log again, for one that has been renamed. If that fails it goes on with the old one.
func (l *Log) Reopen() { raise(l.reopen) }

// Stats returns the counts so far.
func (l *Log) Stats() Stats { return Stats{l.written.Load(), l.dropped.Load()} }

// Close writes the lines that are waiting.
func (l *Log) Close() error {
	l.mu.Lock()
	l.closed = true
	l.mu.Unlock()
	raise(l.wake)
	select {
	case <-l.done:
		return l.closeErr
	case <-time.After(closeTimeout):
		return errors.New("the access log is blocked, and its last lines are lost")
	}
}
