package local

import (
	"context"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/run"
)

// A Put is an object that has been found valid, and is yet to be stored.
type Put struct {
	Obj coopcache.Object // with the version under which it will be served

	key      string
	activity *activity
	epoch    int
}

// BeginPut takes an object that no write has overtaken so far. It does no I/O, so
// the caller may hold the lock under which it knows that. FinishPut must follow.
func (s *Store) BeginPut(key string, obj coopcache.Object) Put {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.beginPut(key, obj)
}

func (s *Store) beginPut(key string, obj coopcache.Object) Put {
	s.run.Versions.Observe(obj.Version)
	floor := s.floor.Load()
	_, keyFloor := s.journal.Mark(key)
	switch {
	case obj.Version > max(keyFloor, floor.version):
	case obj.Version > keyFloor && floor.len < MaxAdmitted:
		s.floor.Store(floor.admit(xxh3.HashString(key), obj.Version))
		s.admissions++
	default:
		obj.Version = s.run.Versions.Next()
	}
	s.notePinned(key)
	a := s.begin(key)
	a.puts++
	return Put{obj, key, a, a.epoch}
}

// FinishPut stores the object, and takes it out again if a write overtook it.
// With duplicate it also goes into the change log.
func (s *Store) FinishPut(ctx context.Context, p Put, duplicate bool) (stored bool) {
	ctx = context.WithoutCancel(ctx)
	stored = p.key != s.Reserved && s.Store.Put(ctx, p.key, p.Obj) == nil
	if !stored {
		s.Counts.Errors.Add(1)
	}
	s.warm.Store(true)

	s.mu.Lock()
	p.activity.stripe.Stores.Add(1)
	if p.activity.epoch != p.epoch {
		p.activity.drops++
		s.mu.Unlock()
		s.FinishDrop(ctx, Drop{p.key, p.activity})
		return false
	}
	defer s.mu.Unlock()
	p.activity.puts--
	if stored && duplicate && p.Obj.Version > s.journal.Floor() {
		s.Changes.Add(p.key, p.Obj)
	}
	s.end(p.key, p.activity)
	return stored
}

// Keep stores a copy that a peer vouched for after ticket, unless a write may have overtaken it.
func (s *Store) Keep(ctx context.Context, key string, h protocol.Held, ticket time.Duration) bool {
	s.mu.Lock()
	if s.run.Serving.Phase() == run.Closed || h.Obj.Version >= protocol.MaxCopyVersion || !s.journal.Admits(key, h.Mark, ticket) {
		s.mu.Unlock()
		s.Counts.CopiesRefused.Add(1)
		return false
	}
	p := s.beginPut(key, h.Obj)
	s.mu.Unlock()
	return s.FinishPut(ctx, p, false)
}

// KeepHot is Keep for a hot copy, and reports whether it was news.
func (s *Store) KeepHot(key string, h protocol.Held, ticket time.Duration, prefetched bool) bool {
	size, fits := s.Hot.Weigh(key, h.Obj.Value)
	if !fits {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.journal.Admits(key, h.Mark, ticket) && s.Hot.Add(key, h.Obj, size, ticket, prefetched)
}
