package protocol

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache/internal/wire"
)

// MaxRetired bounds a roster, so that two fit in a frame.
const MaxRetired = 256

// A Roster says which members are retired: they are dead, and no longer count as
// witnesses. Each change adds one to the epoch. It is immutable.
type Roster struct {
	Epoch   uint64
	Retired []string // IDs, the oldest first
}

// Has reports whether the member is retired.
func (r Roster) Has(id string) bool { return slices.Contains(r.Retired, id) }

// Stamp orders rosters by their epochs. It also orders two of one epoch, which
// can arise when an operator overrules the quorum, so that all nodes choose alike.
func (r Roster) Stamp() uint64 {
	if r.Epoch == 0 {
		return 0
	}
	return r.Epoch<<32 | xxh3.Hash(appendNames(nil, r.Retired))>>32
}

// AppendRoster appends r as frames and records hold it.
func AppendRoster(b []byte, r Roster) []byte {
	return appendNames(binary.AppendUvarint(b, r.Epoch), r.Retired)
}

// ReadRoster reads what AppendRoster wrote.
func ReadRoster(r *wire.Reader) Roster {
	return Roster{uint64(r.Count(math.MaxInt32)), readNames(r, MaxRetired)}
}

// Vote is either phase of a round of Paxos on the roster that follows Epoch.
type Vote struct {
	Greeting
	Epoch  uint64
	Ballot uint64

	Dead string // in the first phase: do not vote if this member answers you

	Accept  bool // this is the second phase
	Retired []string
}

// Voted is the reply to Vote.
type Voted struct {
	Granted  bool
	Promised uint64 // the highest ballot that the voter has seen

	Accepted uint64 // the ballot under which it has accepted Retired, or 0
	Retired  []string
}

//revive:disable:exported The package comment says what Frame, As and Reply do.

func (m Vote) Frame() Frame {
	f := m.frame(OpVote)
	f.Cursor, f.Token, f.Key, f.Flag, f.Writes = m.Epoch, m.Ballot, m.Dead, m.Accept, keysAsWrites(m.Retired)
	return f
}

func (f *Frame) AsVote() Vote {
	return Vote{f.Greeting(), f.Cursor, f.Token, f.Key, f.Flag, retiredIn(f)}
}

func (Vote) Reply(f Frame) Voted { return Voted{f.Kind == Granted, f.Token, f.Cursor, retiredIn(&f)} }

func (m Voted) Frame() Frame {
	f := Frame{Kind: Retry, Token: m.Promised, Cursor: m.Accepted, Writes: keysAsWrites(m.Retired)}
	if m.Granted {
		f.Kind = Granted
	}
	return f
}

// retiredIn leaves out what no roster could hold.
func retiredIn(f *Frame) []string {
	ids := slices.DeleteFunc(keysOf(f.Writes), func(id string) bool { return len(id) > MaxNameSize })
	return ids[:min(len(ids), MaxRetired)]
}
