package campaign

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"strconv"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/internal/campaign/sched"
	"github.com/coopcache/coopcache/transport"
)

// A transcript has a line for each message, request, response, fault and log record.
// Each begins with the time in nanoseconds, the turns so far, and a hash of who had
// them. So two runs that differ in the order of any two goroutines differ here.
type transcript struct {
	hash  *xxh3.Hasher
	copy  io.Writer // may be nil
	lines int
	line  []byte
}

// notef adds a line, and returns its number, which orders it among all events.
func (t *transcript) notef(format string, args ...any) int {
	return t.end(fmt.Appendf(t.begin(), format, args...))
}

func (t *transcript) begin() []byte {
	turns, trail := sched.Trail()
	b := append(strconv.AppendInt(t.line[:0], int64(sched.Elapsed()), 10), ' ')
	b = append(strconv.AppendInt(b, int64(turns), 10), ' ')
	return append(strconv.AppendUint(b, trail, 16), ' ')
}

func (t *transcript) end(line []byte) int {
	t.line = append(line, '\n')
	must(t.hash.Write(t.line))
	if t.copy != nil {
		must(t.copy.Write(t.line))
	}
	t.lines++
	return t.lines
}

func (t *transcript) noteMessage(e transport.Event) {
	kind := " asks "
	if e.Reply {
		kind = " answers "
	}
	b := append(append(append(t.begin(), e.From...), kind...), e.To...)
	b = strconv.AppendUint(append(b, ' '), xxh3.HashSeed(e.Body, xxh3.Hash(e.Head)), 16)
	if e.Lost {
		b = append(b, " lost"...)
	}
	t.end(b)
}

// A logHandler notes a process's log in the transcript. A panic that the library
// has caught and logged fails the run.
type logHandler struct {
	w    *world
	name string
}

func (h logHandler) Enabled(context.Context, slog.Level) bool { return true }
func (h logHandler) WithAttrs([]slog.Attr) slog.Handler       { return h }
func (h logHandler) WithGroup(string) slog.Handler            { return h }

func (h logHandler) Handle(_ context.Context, r slog.Record) error {
	text := r.Message
	for attr := range r.Attrs {
		text += " " + attr.String()
	}
	if h.w.notef("%s logs %s", h.name, text); strings.Contains(r.Message, "panic") {
		h.w.failf(brokenPart, "%s logged %s", h.name, text)
	}
	return nil
}
