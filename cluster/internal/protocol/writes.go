package protocol

import (
	"fmt"
	"time"

	"github.com/coopcache/coopcache"
)

// A Write names one Put or Delete.
type Write struct {
	Key     string
	ID      uint64
	Version uint64 // the writer's clock
}

// A Reader is a node that may go on serving its copies for a time.
type Reader struct {
	Addr string
	Left time.Duration
}

// A Cursor is a place in a journal, which may outlast a run.
type Cursor struct{ Journal, Number uint64 }

// Invalidate tells a node of a write.
type Invalidate struct {
	Write  Write
	Claim           // if its Token is set, the write also takes the key's lease
	Called []uint64 // only to a witness: the sorted hashes of the addresses that the writer calls
}

// Invalidated is the reply to Invalidate.
type Invalidated struct {
	Granted    bool
	Unrecorded bool          // it has applied the write, but a kill could make it forget, so it is no witness of it
	Uptime     time.Duration // of a witness
	Readers    []Reader      // those of a witness that the writer did not call
	Need       int           // witnesses that the writer must reach, if that is more than its own rule asks
	Resumed    bool          // a witness carries on an earlier run, whose readers it does not know
}

// Sync asks a witness for the writes after a cursor.
type Sync struct {
	Greeting
	After     Cursor
	Span      time.Duration // for which the sender will serve its copies; 0 if it has none
	Horizon   time.Duration // the age of the oldest write that it wants
	Clock     uint64        // its Unix nanoseconds
	Disowning bool          // it needs a version above all that an earlier run stored
}

// Synced is the reply to Sync.
type Synced struct {
	Status  Kind // OK, Gap or Unavailable
	Next    Cursor
	Writes  []Write
	More    bool
	Uptime  time.Duration
	Version uint64 // the witness's clock
	Warm    bool   // it has stored something
	Need    int    // as in Invalidated

	Continues bool // its journal has a new ID, but carries on the one that was asked for
}

//revive:disable:exported The package comment says what Frame, As and Reply do.

func (m Invalidate) Frame() Frame {
	return Frame{Kind: OpInvalidate, Writes: []Write{m.Write}, Token: m.Token, Addr: m.Addr, IDs: m.Called}
}

func (f *Frame) AsInvalidate() (Invalidate, error) {
	if len(f.Writes) != 1 {
		return Invalidate{}, fmt.Errorf("a write names %d keys, want 1", len(f.Writes))
	}
	return Invalidate{f.Writes[0], Claim{f.Token, f.Addr}, f.IDs}, nil
}

func (Invalidate) Reply(f Frame) Invalidated {
	return Invalidated{f.Kind == Granted, f.Flag, f.Age, f.Readers, f.need(), f.More}
}

func (m Invalidated) Frame() Frame {
	f := Frame{Kind: OK, Flag: m.Unrecorded, More: m.Resumed, Age: m.Uptime, Readers: m.Readers, Extras: Extras{Need: uint64(m.Need)}}
	if m.Granted {
		f.Kind = Granted
	}
	return f
}

func (m Sync) Frame() Frame {
	f := m.frame(OpSync)
	f.Journal, f.Cursor, f.Span, f.Age = m.After.Journal, m.After.Number, m.Span, m.Horizon
	f.Obj.Version, f.Flag = m.Clock, m.Disowning
	return f
}

func (f *Frame) AsSync() Sync {
	return Sync{f.Greeting(), Cursor{f.Journal, f.Cursor}, f.Span, f.Age, f.Obj.Version, f.Flag}
}

func (Sync) Reply(f Frame) Synced {
	return Synced{f.Kind, Cursor{f.Journal, f.Cursor}, f.Writes, f.More, f.Age, f.Obj.Version, f.Flag, f.need(), f.Outcome == OK}
}

func (m Synced) Frame() Frame {
	f := Frame{
		Kind: m.Status, Journal: m.Next.Journal, Cursor: m.Next.Number, Writes: m.Writes, More: m.More,
		Age: m.Uptime, Obj: coopcache.Object{Version: m.Version}, Flag: m.Warm, Extras: Extras{Need: uint64(m.Need)},
	}
	if m.Continues {
		f.Outcome = OK
	}
	return f
}

func (f *Frame) need() int { return int(min(f.Need, MaxReaders)) }
