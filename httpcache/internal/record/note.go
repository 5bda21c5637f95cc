package record

import (
	"encoding/binary"
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/internal/wire"
)

// A Stamp is the last purge that had been made when a response was asked for: its
// position in the list of purges, and its ID. A response from before there was
// such a list has the zero Stamp.
type Stamp struct{ Position, ID uint64 }

// A Note is what a response holds beyond the fields of the first release.
type Note struct {
	Stamp      Stamp
	Sequential bool          // its origin ignores Range
	Keep       time.Duration // how long it may be of use once stale, if that is over keepStale
}

const noteBytes = 8 + 8 + 1 + 4

// SetNote adds a note to a response that has none.
func (rec *Record) SetNote(n Note) {
	b := binary.BigEndian.AppendUint64(make([]byte, 0, noteBytes), n.Stamp.Position)
	b = wire.AppendBool(binary.BigEndian.AppendUint64(b, n.Stamp.ID), n.Sequential)
	rec.Fields = rec.Fields.WithNote(binary.BigEndian.AppendUint32(b, uint32(min(n.Keep, rfc.MaxDelta)/time.Second)))
}

// Note returns the response's note. It ignores what a later release may have added.
func (rec *Record) Note() Note {
	b := rec.Fields.Note()
	if len(b) < noteBytes {
		return Note{}
	}
	return Note{
		Stamp:      Stamp{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])},
		Sequential: b[16]&1 != 0,
		Keep:       time.Duration(binary.BigEndian.Uint32(b[17:])) * time.Second,
	}
}
