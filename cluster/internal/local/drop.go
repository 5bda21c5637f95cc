package local

import (
	"context"
	"math"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/internal/pinned"
)

// A Drop is a key that can no longer be read, and is yet to be deleted from the store.
type Drop struct {
	key      string
	activity *activity
}

// BeginDrop enters a write in the journal, and hides all that is held under its key.
// It does no I/O. If the write is news, FinishDrop must follow.
func (s *Store) BeginDrop(w protocol.Write, direct bool) (d Drop, news bool, err error) {
	s.run.Versions.Observe(w.Version)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.run.Serving.Phase() == run.Closed {
		return d, false, coopcache.ErrClosed
	}
	news = s.journal.Add(w, direct, s.run.Now())
	if direct {
		s.Journaled.Raise()
	}
	if s.followFloor(); !news {
		return d, false, nil
	}
	if !direct {
		s.Counts.WritesCaughtUp.Add(1)
	}
	s.Hot.Remove(w.Key, math.MaxUint64)
	s.Changes.Remove(w.Key)
	a := s.begin(w.Key)
	a.stripe.Writes.Add(1)
	a.overtake()
	a.drops++
	return Drop{w.Key, a}, true, nil
}

// FinishDrop deletes the key from the store. If that fails the key gets a floor, and
// if it panics the key stays unreadable here.
func (s *Store) FinishDrop(ctx context.Context, d Drop) {
	err := s.Store.Delete(context.WithoutCancel(ctx), d.key)
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		s.Counts.Errors.Add(1)
		floor := s.run.Versions.Next()
		s.journal.Stick(d.key, floor)
		d.activity.stripe.stuck.Store(floor)
		s.followFloor()
	}
	d.activity.drops--
	s.end(d.key, d.activity)
	if pinned.Key(d.key) { // or a kill now would have the next run delete its new object
		s.Journaled.Raise()
	}
}

// DropAll disowns everything that this node holds. Every stored version has passed
// through its clock, so a floor covers even the tiers that cannot be listed. Missed
// says that writes up to now may be absent from the journal.
func (s *Store) DropAll(missed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if missed {
		s.journal.Missed(s.run.Now())
		s.Suspect.Store(true)
	}
	s.journal.SetFloor(s.run.Versions.Next())
	s.followFloor()
	s.Hot.Clear()
	s.Changes.Clear()
	for _, a := range s.active {
		a.overtake()
	}
}
