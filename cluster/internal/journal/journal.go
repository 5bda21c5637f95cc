// Package journal keeps the writes that a node has applied lately, and says from them
// which stored objects and which copies in flight may be served. It does no I/O,
// has no lock and reads no clock.
package journal

import (
	"slices"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

const (
	// Never is the time of what has not happened.
	Never = -protocol.Forever

	// MaxAncestors is how many kills a journal can be followed across.
	MaxAncestors = 16

	entryBytes = 160 // beside the key
	maxMark    = 16  // writes of one key that travel with a copy
)

// A Journal is writes in the order that they were applied. Times are those of the node's run.
type Journal struct {
	state    State
	maxBytes int64
	window   time.Duration // the longest that a write takes

	bytes int64
	added int64             // bytes, ever
	byKey map[string]uint64 // the number of the key's last entry
	byID  map[uint64]uint64
}

// State is the part of a journal that outlasts a run.
type State struct {
	ID      uint64
	Entries []Entry
	First   uint64 // the number of Entries[0]; numbers start at 1

	Lost     uint64        // the number of the last direct entry that was pushed out
	LostAt   time.Duration // when that was applied
	ForgotAt time.Duration // when the last write that is not on record may have been applied
	Floor    uint64        // no stored version up to this can be vouched for

	// Ancestors are the ends of the journals that this one carries on, the oldest first.
	Ancestors []protocol.Cursor
}

// End returns the place of the last entry.
func (s *State) End() protocol.Cursor {
	return protocol.Cursor{Journal: s.ID, Number: s.First + uint64(len(s.Entries)) - 1}
}

// Successor returns the journal of a run that follows a kill. It has a new ID, since readers
// may have seen entries that the kill lost, and their numbers will be used again. If s
// has every write that its node counted for as a witness, they can read on in the new one.
func (s State) Successor(id uint64, complete bool) State {
	ancestors := append(slices.Clip(s.Ancestors), s.End())
	if s.ID, s.Ancestors = id, nil; complete {
		s.Ancestors = ancestors[max(len(ancestors)-MaxAncestors, 0):]
	}
	return s
}

// An Entry is one write.
type Entry struct {
	protocol.Write
	At     time.Duration
	Floor  uint64 // as State.Floor, for this key
	Direct bool   // it came from its writer; only these are passed on, so none echoes
	Stuck  bool   // the store failed to delete the key, so the floor must outlast the entry

	previous uint64 // the number of the key's entry before this one
}

// Empty returns the state of a new journal.
func Empty(id uint64) State { return State{ID: id, First: 1, LostAt: Never, ForgotAt: Never} }

// New returns a journal that carries on from s.
func New(s State, maxBytes int64, window time.Duration) *Journal {
	j := &Journal{state: s, maxBytes: maxBytes, window: window, byKey: map[string]uint64{}, byID: map[uint64]uint64{}}
	j.state.Entries = nil
	for _, e := range s.Entries {
		j.append(e)
	}
	return j
}

// State returns a copy of the state, after pushing out all that is over maxBytes.
func (j *Journal) State(maxBytes int64) State {
	for j.bytes > maxBytes {
		j.dropFirst()
	}
	return j.After(0)
}

// After returns a copy of the state with only the entries after the given number.
func (j *Journal) After(number uint64) State {
	s := j.state
	skipped := min(max(number+1, s.First)-s.First, uint64(len(s.Entries)))
	s.Entries, s.First = slices.Clone(s.Entries[skipped:]), s.First+skipped
	return s
}

// Bytes returns what the entries count for now, and what all that were ever added did.
func (j *Journal) Bytes() (held, added int64) { return j.bytes, j.added }

// End returns the place of the last entry.
func (j *Journal) End() protocol.Cursor { return j.state.End() }

// Floor returns the version up to which no stored object can be vouched for.
func (j *Journal) Floor() uint64 { return j.state.Floor }

// SetFloor disowns every stored version up to floor.
func (j *Journal) SetFloor(floor uint64) { j.state.Floor = floor }

// Missed notes that writes up to now may be absent from the journal.
func (j *Journal) Missed(now time.Duration) { j.state.ForgotAt = now }

func (j *Journal) last() uint64 { return j.state.First + uint64(len(j.state.Entries)) - 1 }

func (j *Journal) entry(number uint64) *Entry {
	if number < j.state.First {
		return nil
	}
	return &j.state.Entries[number-j.state.First]
}

// Add records w, and reports whether it is news.
func (j *Journal) Add(w protocol.Write, direct bool, now time.Duration) bool {
	seen := j.entry(j.byID[w.ID])
	if seen == nil || direct && !seen.Direct {
		j.append(Entry{Write: w, At: now, Floor: w.Version, Direct: direct})
	}
	return seen == nil
}

func (j *Journal) append(e Entry) {
	e.previous = j.byKey[e.Key]
	if p := j.entry(e.previous); p != nil {
		e.Floor = max(e.Floor, p.Floor)
	}
	j.state.Entries = append(j.state.Entries, e)
	j.byKey[e.Key], j.byID[e.ID] = j.last(), j.last()
	j.bytes += int64(len(e.Key) + entryBytes)
	j.added += int64(len(e.Key) + entryBytes)
	for j.bytes > j.maxBytes && len(j.state.Entries) > 1 {
		j.dropFirst()
	}
}

func (j *Journal) dropFirst() {
	s := &j.state
	e := s.Entries[0]
	if j.byKey[e.Key] == s.First {
		delete(j.byKey, e.Key)
	}
	if j.byID[e.ID] == s.First {
		delete(j.byID, e.ID)
	}
	if e.Direct {
		s.Lost, s.LostAt = s.First, e.At
	}
	if e.Stuck {
		s.Floor = max(s.Floor, e.Floor)
	}
	s.ForgotAt = max(s.ForgotAt, e.At)
	j.bytes -= int64(len(e.Key) + entryBytes)
	s.Entries[0] = Entry{}
	s.Entries, s.First = s.Entries[1:], s.First+1
}

// Stick disowns the versions of key up to floor, because the store failed to delete it.
func (j *Journal) Stick(key string, floor uint64) {
	if e := j.entry(j.byKey[key]); e != nil {
		e.Floor, e.Stuck = floor, true
	} else {
		j.state.Floor = floor
	}
}

// Mark returns the key's last writes, to go with a copy of its object, and the key's floor.
func (j *Journal) Mark(key string) (ids []uint64, floor uint64) {
	for e := j.entry(j.byKey[key]); e != nil && len(ids) < maxMark; e = j.entry(e.previous) {
		ids, floor = append(ids, e.ID), max(floor, e.Floor)
	}
	return ids, floor
}

// Untouched reports whether it is certain that key has had no write after the place c.
func (j *Journal) Untouched(key string, c protocol.Cursor) bool {
	return j.state.First <= c.Number+1 && j.byKey[key] <= c.Number
}

// Admits reports whether a copy with this mark is as new as the writes applied
// here, given that its sender vouched for it at some time after ticket. Only a
// write within the window can have reached this node and not yet the sender.
func (j *Journal) Admits(key string, mark []uint64, ticket time.Duration) bool {
	return j.CoveredBy(key, mark, ticket) && j.Remembers(ticket)
}

// CoveredBy reports whether mark has each write of key in the window before ticket.
func (j *Journal) CoveredBy(key string, mark []uint64, ticket time.Duration) bool {
	for e := j.entry(j.byKey[key]); e != nil && e.At+j.window >= ticket; e = j.entry(e.previous) {
		if !slices.Contains(mark, e.ID) {
			return false
		}
	}
	return true
}

// Recent returns the key's last writes that may still be on their way to other nodes.
func (j *Journal) Recent(key string, now time.Duration) (writes []protocol.Write) {
	for e := j.entry(j.byKey[key]); e != nil && e.At+j.window >= now && len(writes) < maxMark; e = j.entry(e.previous) {
		writes = append(writes, e.Write)
	}
	return writes
}

// Remembers reports whether every write in the window before ticket is on record.
func (j *Journal) Remembers(ticket time.Duration) bool { return j.state.ForgotAt+j.window < ticket }

// An Excerpt is a page of a journal's direct writes.
type Excerpt struct {
	Writes []protocol.Write
	Next   protocol.Cursor
	More   bool
	Gap    bool // a write that was asked for has been pushed out

	// Continues says that the cursor was of an ancestor, so that nothing lies between.
	Continues bool
}

// Since returns the direct writes after c, leaving out those applied before horizon.
// A cursor of an unknown journal stands for the start.
func (j *Journal) Since(c protocol.Cursor, horizon time.Duration) Excerpt {
	s := &j.state
	ancestor := slices.IndexFunc(s.Ancestors, func(end protocol.Cursor) bool { return end.Journal == c.Journal })
	if ancestor >= 0 {
		c.Number = min(c.Number, s.Ancestors[ancestor].Number)
	} else if c.Journal != s.ID {
		c.Number = 0
	}
	if c.Number > j.last() || s.Lost > c.Number && s.LostAt >= horizon {
		return Excerpt{Next: j.End(), Gap: true}
	}
	var page protocol.Page
	x := Excerpt{Next: protocol.Cursor{Journal: s.ID, Number: max(c.Number, s.First-1)}, Continues: ancestor >= 0}
	for ; x.Next.Number < j.last(); x.Next.Number++ {
		if e := j.entry(x.Next.Number + 1); e.Direct && e.At >= horizon {
			if x.More = !page.Add(e.Key); x.More {
				break
			}
			x.Writes = append(x.Writes, e.Write)
		}
	}
	return x
}
