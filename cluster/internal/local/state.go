package local

import (
	"maps"
	"slices"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/journal"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

// This file gives and takes the state that outlasts a run.

// Marks say what a run that follows a kill must not serve.
type Marks struct {
	Floor     uint64 // also covers the keys that the store failed to delete
	ForgotAt  time.Duration
	Unsettled []string // keys whose delete may not have reached the store
}

// JournalEnd returns the place of the journal's last entry.
func (s *Store) JournalEnd() protocol.Cursor {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.journal.End()
}

// JournalAfter returns the journal with only its entries after the given number, and
// the marks of the same moment. It gives all the entries, and says so, if it is asked
// to or if some of those wanted have been pushed out.
func (s *Store) JournalAfter(number uint64, all bool) (_ journal.State, m Marks, isAll bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if all {
		number = 0
	}
	j := s.journal.After(number)
	m = Marks{Floor: j.Floor, ForgotAt: j.ForgotAt}
	for i := range s.stripes {
		m.Floor = max(m.Floor, s.stripes[i].stuck.Load())
	}
	for key, a := range s.active {
		if a.hidden {
			m.Unsettled = append(m.Unsettled, key)
		}
	}
	slices.Sort(m.Unsettled)
	return j, m, all || j.First != number+1
}

// Snapshot returns the journal of a node that has closed, cut to maxBytes, and the keys
// that the next run must not find in the store.
func (s *Store) Snapshot(maxBytes int64) (_ journal.State, unsettled []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.followFloor()
	return s.journal.State(maxBytes), slices.Sorted(maps.Keys(s.active))
}

// Admitted returns the copies that keep a version under the floor.
func (s *Store) Admitted() Admitted { return s.floor.Load().admitted() }

// A FloorState changes whenever Admitted does.
type FloorState struct{ Floor, Admissions uint64 }

// FloorState returns the present one.
func (s *Store) FloorState() FloorState {
	s.mu.Lock()
	defer s.mu.Unlock()
	return FloorState{s.floor.Load().version, s.admissions}
}

// Resume carries on from an earlier run. Call it before the node runs.
func (s *Store) Resume(j journal.State, admitted Admitted) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.journal = journal.New(j, s.MaxJournalBytes, s.run.WriteWindow())
	floor := newFloor(s.journal.Floor(), 0)
	for hash, version := range admitted.Versions {
		if admitted.Floor == floor.version {
			floor = floor.admit(hash, version)
		}
	}
	s.floor.Store(floor)
	for _, e := range j.Entries {
		if stripe := s.Stripe(e.Key); e.Stuck {
			stripe.stuck.Store(max(stripe.stuck.Load(), e.Floor))
		}
	}
	s.warm.Store(true)
}
