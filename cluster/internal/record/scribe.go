package record

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/local"
	"github.com/coopcache/coopcache/cluster/internal/run"
)

const (
	journalNote  = "array-journal"
	admittedNote = "array-admitted"

	minRewriteBytes = 1 << 20
)

// Notes are durable files beside a store's objects, such as package store/disk keeps.
type Notes interface {
	ReadNote(ctx context.Context, name string) ([]byte, error)
	WriteNote(ctx context.Context, name string, data []byte) error
	AppendNote(ctx context.Context, name string, data []byte) error
}

// A Scribe keeps the journal's file, from which a run that was killed is carried on.
//
// The file must never claim more than is true, and that is all:
//
//   - It may be behind in what this node has read. The next run then reads that again.
//   - It must hold every write for which this node counted as a witness, since the next
//     run will tell others that it has. So such a write waits for Record.
//   - It may be absent. So when it cannot be written, it is removed.
type Scribe struct {
	Parts
	notes Notes

	turn chan struct{} // held while the file is written

	mu       sync.Mutex
	recorded uint64        // the file holds the entries up to this number, or is absent
	wrote    chan struct{} // closed and replaced after each try
	stopped  bool          // no job calls Step

	// These belong to the holder of the turn.
	state      fileState
	written    uint64 // the number of the file's last entry
	appended   int64  // bytes since the first block
	checkpoint []byte // the last
	retryAt    time.Duration

	// These belong to SaveAdmitted.
	admitted local.FloorState
}

type fileState int

const (
	stale   fileState = iota // whatever is there must be replaced or removed
	absent                   // it has been removed
	current                  // it can be appended to
)

// NewScribe returns a scribe that has written nothing.
func NewScribe(parts Parts, notes Notes) *Scribe {
	return &Scribe{Parts: parts, notes: notes, turn: make(chan struct{}, 1), wrote: make(chan struct{}), stopped: parts.Run.Manual}
}

// Stop says that the node's jobs have ended, so that Record must do its own writing.
func (s *Scribe) Stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stopped = true
	close(s.wrote)
	s.wrote = make(chan struct{})
}

// Record reports whether the file holds every write so far, or is absent. It waits for
// that for most of a Timeout. Concurrent writes share one sync of the disk.
func (s *Scribe) Record(ctx context.Context) bool {
	wanted, deadline := s.Store.JournalEnd().Number, s.Run.Now()+s.Run.Timeout*3/4
	for tries := 0; ; tries++ {
		s.mu.Lock()
		done, wrote, stopped := s.recorded >= wanted, s.wrote, s.stopped
		s.mu.Unlock()
		left := deadline - s.Run.Now()
		switch {
		case done || left <= 0 || tries == 3: // the first try may have begun too early
			return done
		case stopped:
			s.Step(ctx)
		default:
			s.Store.Journaled.Raise()
			if s.Run.Wait(ctx, wrote, left) != nil {
				return false
			}
		}
	}
}

// Step brings the file up to date.
func (s *Scribe) Step(ctx context.Context) { s.write(ctx, false) }

// write leaves the file of a closed node alone, but for its closing block.
func (s *Scribe) write(ctx context.Context, closing bool) {
	select {
	case s.turn <- struct{}{}:
	case <-ctx.Done():
		return
	}
	defer func() { <-s.turn }()
	if !closing && s.Run.Serving.Phase() == run.Closed {
		return
	}
	upTo, err := s.update(context.WithoutCancel(ctx), closing)
	if err != nil {
		if s.state != stale || s.retryAt == 0 {
			s.Run.Log.Warn("array node cannot keep its journal on disk, so a kill would cost it its copies", "error", err)
		}
		s.Store.Counts.Errors.Add(1)
		s.state, s.retryAt = stale, s.Run.Now()+30*s.Run.VouchTime
	}
	if s.state == stale && s.notes.WriteNote(context.WithoutCancel(ctx), journalNote, nil) == nil {
		s.state = absent
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state != stale {
		s.recorded = upTo
	}
	close(s.wrote)
	s.wrote = make(chan struct{})
}

// update returns the number of the last entry that it has looked at.
func (s *Scribe) update(ctx context.Context, closing bool) (upTo uint64, err error) {
	// The position is taken first, so that the entries include all that it has passed.
	position, ok := s.Follower.Position()
	if !ok || s.state != current && s.Run.Now() < s.retryAt && !closing {
		return s.Store.JournalEnd().Number, nil
	}
	held, _ := s.Store.JournalBytes()
	whole := s.state != current || s.appended > max(held, minRewriteBytes)
	j, marks, whole := s.Store.JournalAfter(s.written, whole)
	block := Block{Now: s.Run.Now(), Entries: j.Entries, Checkpoint: Checkpoint{
		Marks: marks, Position: position, Roster: s.Dir.Roster(), Size: s.Dir.Size(),
		Layout: s.Restorer.Whole(), Owed: s.Missed.Owed(), Closed: closing,
	}}
	upTo, checkpoint := j.First+uint64(len(j.Entries))-1, block.Checkpoint.append(nil)
	if !whole && len(j.Entries) == 0 && bytes.Equal(checkpoint, s.checkpoint) {
		return upTo, nil
	}
	if block.Version = s.Run.Versions.Next(); whole {
		s.appended, err = 0, s.notes.WriteNote(ctx, journalNote, block.First(s.Run.ID, j))
	} else {
		b := block.Next()
		s.appended, err = s.appended+int64(len(b)), s.notes.AppendNote(ctx, journalNote, b)
	}
	if err == nil {
		s.state, s.written, s.checkpoint = current, upTo, checkpoint
	}
	return upTo, err
}

// SaveAdmitted keeps the list of the copies that were restored under the floor. It may be
// behind: a copy that it lacks is only restored again.
func (s *Scribe) SaveAdmitted(ctx context.Context) {
	state := s.Store.FloorState()
	if state != s.admitted && state.Admissions > 0 && s.notes.WriteNote(ctx, admittedNote, seal(appendAdmitted(nil, s.Store.Admitted()))) == nil {
		s.admitted = state
	}
}
