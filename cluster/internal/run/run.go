// Package run holds what all the parts of a node share: its settings, its clock,
// the names that it gives out, and whether it may serve.
package run

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/ticks"
)

// Settings are those of cluster.Config that several parts need, with their defaults filled in.
type Settings struct {
	ID, Addr string
	Client   bool
	Copies   int
	Manual   bool

	Timeout, VouchTime, MaxWait, HandoverTime time.Duration

	Size  func(key string, value []byte) int64
	Clock coopcache.Clock
	Log   *slog.Logger
	Seed  uint64
}

// WriteWindow is the longest that a write may take before it has to start again.
// So a node that vouches has applied every write that began longer ago than this
// and returned nil.
func (s *Settings) WriteWindow() time.Duration { return s.VouchTime + 4*s.Timeout }

// RoundInterval is the pause between rounds with the witnesses. A round with a silent
// witness, a pause and another such round fit in three quarters of VouchTime.
func (s *Settings) RoundInterval() time.Duration { return s.VouchTime / 4 }

// RoundTimeout bounds a call of a round.
func (s *Settings) RoundTimeout() time.Duration { return min(s.VouchTime/4, s.Timeout/2) }

// A Run is one life of a node, from its start to its close.
type Run struct {
	Settings
	Life     uint64 // its name
	Serving  Serving
	Versions Versions

	start       time.Time
	systemClock bool
	stopwatch   *ticks.Stopwatch // nil unless it can stand in for the clock
	lastID      atomic.Uint64
}

// New starts a run in the phase Closed, so that it answers nothing until it is set up.
func New(s Settings) *Run {
	r := &Run{Settings: s, start: s.Clock.Now()}
	if _, r.systemClock = s.Clock.(coopcache.SystemClock); r.systemClock {
		r.stopwatch = ticks.Since(r.start)
	}
	r.lastID.Store(xxh3.HashStringSeed(s.ID, cmp.Or(s.Seed, rand.Uint64())))
	r.Life = r.NextID()
	r.Serving.run, r.Serving.done, r.Versions.run = r, make(chan struct{}), r
	r.Serving.Enter(Closed)
	return r
}

// NextID names a run, a journal, a write or a lease. It counts up from a random
// place, so that no two nodes, and no two runs of one, share a name. The top bit is
// set, so that no name is zero and all are equally long on the wire.
func (r *Run) NextID() uint64 { return r.lastID.Add(1) | 1<<63 }

// Now is the time since the start. The protocol compares no two nodes' clocks.
func (r *Run) Now() time.Duration {
	if r.systemClock {
		return time.Since(r.start) // reads one clock where time.Now reads two
	}
	return r.At(r.Clock.Now())
}

// NowAtMost is Now for a hit: it costs less, and may be a few milliseconds ahead.
func (r *Run) NowAtMost() time.Duration {
	if r.stopwatch != nil {
		return r.stopwatch.AtMost()
	}
	return r.Now()
}

// At returns a time of the clock as Now would give it.
func (r *Run) At(t time.Time) time.Duration { return t.Sub(r.start) }

// Wait returns nil once done is closed or limit has passed.
func (r *Run) Wait(ctx context.Context, done <-chan struct{}, limit time.Duration) error {
	select {
	case <-done:
		return nil
	default:
	}
	expired := make(chan struct{})
	defer r.Clock.AfterFunc(limit, func() { close(expired) }).Stop()
	select {
	case <-done:
	case <-expired:
	case <-r.Serving.done:
		return coopcache.ErrClosed
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}

// A Moment is a time by [Run.Now] that is read and written atomically.
type Moment struct{ v atomic.Int64 }

// Load returns the time.
func (m *Moment) Load() time.Duration { return time.Duration(m.v.Load()) }

// Swap sets it, and returns what it was.
func (m *Moment) Swap(t time.Duration) time.Duration { return time.Duration(m.v.Swap(int64(t))) }

// Store sets it.
func (m *Moment) Store(t time.Duration) { m.v.Store(int64(t)) }
