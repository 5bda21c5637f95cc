// Package local keeps all that a node holds in step with its journal: the store,
// the hot copies and the change log.
//
// A store's methods may wait, so they run outside the lock, and an activity covers
// the gap. Two races need it:
//
//   - A write is in the journal, but the store has not deleted the key yet. A read
//     would pair the old object with the new write's mark. So reads of the key miss
//     while a delete is under way.
//   - A put was found valid, then a write deleted the key, and only then did the put
//     land. So the write bumps the activity's epoch, reads miss, and the put, which
//     finds its epoch gone, deletes the key again.
package local

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/changelog"
	"github.com/coopcache/coopcache/cluster/internal/hot"
	"github.com/coopcache/coopcache/cluster/internal/journal"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/run"
	"github.com/coopcache/coopcache/internal/loop"
	"github.com/coopcache/coopcache/store"
)

const stripes = 256

// Config sets up a [Store].
type Config struct {
	Store           coopcache.Store
	Reserved        string // a key of Store that is no object
	MaxJournalBytes int64
	Hot             *hot.Copies
	Changes         *changelog.Log
}

// A Store is a node's store, of which it gives out only what no write has outdated.
type Store struct {
	Config
	Counts struct{ CopiesRefused, Errors, WritesCaughtUp atomic.Int64 }

	Journaled loop.Signal // raised by each write that comes from its writer

	// Suspect says that the store holds objects under the floor that restoring has not yet
	// replaced, so that a key's presence tells nothing.
	Suspect atomic.Bool

	run     *run.Run
	memory  *store.Memory // Store, if it is one
	warm    atomic.Bool
	floor   atomic.Pointer[floor] // follows the journal's
	stripes [stripes]Stripe

	mu         sync.Mutex // taken before those of Hot and Changes
	journal    *journal.Journal
	admissions uint64
	pinned     map[string]bool
	active     map[string]*activity
}

// An activity is the calls of the store that are under way for one key.
type activity struct {
	stripe *Stripe
	hidden bool // it counts in stripe.hidden

	calls int
	drops int  // deletes among them
	puts  int  // puts among them that no write has overtaken
	epoch int  // rises with each write
	dirty bool // a put was overtaken, and may land after the delete
}

func (a *activity) blocksReads() bool { return a.drops > 0 || a.dirty }

// overtake is a write of the key.
func (a *activity) overtake() {
	a.dirty, a.epoch, a.puts = a.dirty || a.puts > 0, a.epoch+1, 0
	if !a.hidden {
		a.hidden = true
		a.stripe.hidden.Add(1)
	}
}

// A Stripe counts events for a share of the keys, so that a change between two
// moments can be ruled out without a table of keys.
type Stripe struct {
	Stores, Writes   atomic.Uint64
	LoadsAfterWrites atomic.Int32 // under way; see package read

	hidden atomic.Int32  // the activities that may block reads
	stuck  atomic.Uint64 // the highest floor of a key that the store failed to delete
}

// New returns a store with an empty journal.
func New(r *run.Run, cfg Config) *Store {
	s := &Store{Config: cfg, run: r, Journaled: make(loop.Signal, 1), active: map[string]*activity{}, pinned: map[string]bool{}}
	s.journal = journal.New(journal.Empty(r.NextID()), cfg.MaxJournalBytes, r.WriteWindow())
	s.floor.Store(newFloor(0, 0))
	s.memory, _ = cfg.Store.(*store.Memory)
	return s
}

// Stripe returns the key's stripe.
func (s *Store) Stripe(key string) *Stripe { return s.StripeAt(xxh3.HashString(key)) }

// StripeAt is Stripe for a key's XXH3.
func (s *Store) StripeAt(hash uint64) *Stripe { return &s.stripes[hash%stripes] }

// followFloor ends each change of the journal, which may have raised its floor.
func (s *Store) followFloor() {
	if version := s.journal.Floor(); version != s.floor.Load().version {
		s.floor.Store(newFloor(version, 0))
	}
}

// Warm reports whether anything has been stored.
func (s *Store) Warm() bool { return s.warm.Load() }

func (s *Store) begin(key string) *activity {
	a := s.active[key]
	if a == nil {
		a = &activity{stripe: s.Stripe(key)}
		s.active[key] = a
	}
	a.calls++
	return a
}

func (s *Store) end(key string, a *activity) {
	if a.calls--; a.calls == 0 {
		delete(s.active, key)
		if a.hidden {
			a.stripe.hidden.Add(-1)
		}
	}
}

// Lookup reads the store. Only a node that vouches may let the result out.
func (s *Store) Lookup(ctx context.Context, key string) (h protocol.Held, ok bool) {
	s.mu.Lock()
	a := s.active[key]
	blocked := a != nil && a.blocksReads()
	mark, keyFloor := s.journal.Mark(key)
	s.notePinned(key)
	s.mu.Unlock()
	if blocked || key == s.Reserved {
		return h, false
	}
	obj, err := s.Store.Get(ctx, key)
	if err != nil || obj.Version <= keyFloor || !s.floor.Load().allows(xxh3.HashString(key), obj.Version) {
		return h, false
	}
	return protocol.Held{Obj: obj, Mark: mark}, true
}

// Read is Lookup for this node's own callers, who need no mark. It takes no lock unless a
// key of the stripe is being deleted, or could not be: otherwise the store holds nothing
// that a write in the journal has outdated. The hash is the key's XXH3.
func (s *Store) Read(ctx context.Context, key string, hash uint64, into *coopcache.Object) bool {
	stripe := s.StripeAt(hash)
	if stripe.hidden.Load() == 0 && key != s.Reserved {
		if s.memory == nil || !s.memory.GetInMemory(key, into) {
			var err error
			if *into, err = s.Store.Get(ctx, key); err != nil {
				return false
			}
		}
		if into.Version > stripe.stuck.Load() {
			return s.floor.Load().allows(hash, into.Version)
		}
	}
	h, ok := s.Lookup(ctx, key)
	*into = h.Obj
	return ok
}

// LookupChange is Lookup, but spares the store if the change log has the object.
func (s *Store) LookupChange(ctx context.Context, key string) (h protocol.Held, ok bool) {
	s.mu.Lock()
	if h.Obj, ok = s.Changes.Object(key); ok {
		h.Mark, _ = s.journal.Mark(key)
	}
	s.mu.Unlock()
	if ok {
		return h, true
	}
	return s.Lookup(ctx, key)
}

// A Grouped store is cluster.GroupedStore.
type Grouped interface {
	GetCluster(ctx context.Context, key string) (keys []string, objects []coopcache.Object, err error)
}

// LookupCluster is Lookup for keys that are not known until they have been read. So it
// leaves out each key that was being dropped as the read began, or has been written since.
func (s *Store) LookupCluster(ctx context.Context, from Grouped, key string) (found []protocol.Relative) {
	blocked := map[string]bool{s.Reserved: true}
	s.mu.Lock()
	end, floor := s.journal.End(), s.journal.Floor()
	for key, a := range s.active {
		if a.blocksReads() {
			blocked[key] = true
		}
	}
	s.mu.Unlock()
	keys, objects, err := from.GetCluster(ctx, key)
	if err != nil || len(keys) != len(objects) {
		return nil
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.journal.Floor() != floor {
		return nil
	}
	for i, key := range keys {
		mark, keyFloor := s.journal.Mark(key)
		version := objects[i].Version
		if !blocked[key] && s.journal.Untouched(key, end) && version > keyFloor && s.floor.Load().allows(xxh3.HashString(key), version) {
			found = append(found, protocol.Relative{Key: key, Held: protocol.Held{Obj: objects[i], Mark: mark}})
		}
	}
	return found
}

// Recent returns the key's last writes that may still be on their way to other nodes.
func (s *Store) Recent(key string) []protocol.Write {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.journal.Recent(key, s.run.Now())
}

// Covers reports whether mark has each write of key in the window before ticket.
func (s *Store) Covers(key string, mark []uint64, ticket time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.journal.CoveredBy(key, mark, ticket)
}

// Admits reports whether a copy that a peer vouched for after ticket is as new as the writes applied here.
func (s *Store) Admits(key string, mark []uint64, ticket time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.journal.Admits(key, mark, ticket)
}

// Admitting reports whether the journal reaches back far enough to judge a copy.
func (s *Store) Admitting() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.journal.Remembers(s.run.Now())
}

// Since returns a page of the journal.
func (s *Store) Since(c protocol.Cursor, horizon time.Duration) journal.Excerpt {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.journal.Since(c, horizon)
}

// JournalBytes returns what the journal holds now, and what was ever added to it.
func (s *Store) JournalBytes() (held, added int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.journal.Bytes()
}
