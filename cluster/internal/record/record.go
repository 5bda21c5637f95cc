// Package record lets a node's next run serve what its store holds.
//
// A node that closes leaves a record in its store: its journal, and how far it has
// read the witnesses'. The next run removes the record and carries on from there,
// as if it had been frozen. A store on disk also keeps the same in a file that is always
// up to date, for a run that follows a kill. With neither, a node vouches for nothing
// in the store.
package record

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/journal"
	"github.com/coopcache/coopcache/cluster/internal/local"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/quorum"
	"github.com/coopcache/coopcache/cluster/internal/witness"
	"github.com/coopcache/coopcache/internal/wire"
)

const (
	recordVersion = 1

	// The first release refuses a record with more fields, so the roster's epoch passes
	// for the cursor of an ID that no member can have.
	epochID = ""
)

// Key returns the key under which the member with this ID stores its record.
func Key(id string) string { return "\x00coopcache/array/" + id }

// A Record is what one run hands to the next.
type Record struct {
	Version  uint64 // above all that the run stored
	Admitted local.Admitted
	Position witness.Position
	Journal  journal.State
}

func appendNumbers(b []byte, values ...uint64) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, v)
	}
	return b
}

// Encode gives each time as its age at now.
func (r *Record) Encode(now time.Duration) []byte {
	b := appendPosition(appendAdmitted(appendNumbers([]byte{recordVersion}, r.Version), r.Admitted), r.Position)
	j := &r.Journal
	b = appendNumbers(b, j.ID, j.First, j.Floor, j.Lost, uint64(now-j.LostAt), uint64(now-j.ForgotAt), uint64(len(j.Entries)))
	for _, e := range j.Entries {
		b = wire.AppendBool(wire.AppendBool(protocol.AppendWrite(b, e.Write), e.Direct), e.Stuck)
		b = appendNumbers(b, e.Floor, uint64(now-e.At))
	}
	return b
}

// Decode counts the time that the node was stopped as none, which makes each write
// look as recent as it can be.
func Decode(b []byte) (Record, error) {
	in := wire.NewReader(b)
	if v := in.Byte(); v != recordVersion {
		in.Fail(fmt.Sprintf("record version %d, want %d", v, recordVersion))
	}
	r := Record{Version: in.Uvarint(), Admitted: readAdmitted(&in), Position: readPosition(&in)}
	j := &r.Journal
	j.ID, j.First, j.Floor, j.Lost = in.Uvarint(), in.Uvarint(), in.Uvarint(), in.Uvarint()
	j.LostAt, j.ForgotAt = -protocol.ReadDuration(&in), -protocol.ReadDuration(&in)
	if j.First == 0 || j.First >= protocol.MaxVersion {
		in.Fail("the journal's first number is out of range")
	}
	for i := in.Count(in.Len()); i > 0 && in.Err() == nil; i-- {
		j.Entries = append(j.Entries, journal.Entry{
			Write: protocol.ReadWrite(&in), Direct: in.Bool(), Stuck: in.Bool(), Floor: in.Uvarint(), At: -protocol.ReadDuration(&in),
		})
	}
	return r, in.Finish()
}

func appendAdmitted(b []byte, a local.Admitted) []byte {
	b = appendNumbers(b, a.Floor, uint64(len(a.Versions)))
	for _, hash := range slices.Sorted(maps.Keys(a.Versions)) {
		b = appendNumbers(b, hash, a.Versions[hash])
	}
	return b
}

func readAdmitted(in *wire.Reader) local.Admitted {
	a := local.Admitted{Floor: in.Uvarint(), Versions: map[uint64]uint64{}}
	for i := in.Count(local.MaxAdmitted); i > 0 && in.Err() == nil; i-- {
		hash := in.Uvarint()
		a.Versions[hash] = in.Uvarint()
	}
	return a
}

func appendPosition(b []byte, p witness.Position) []byte {
	if p.Epoch > 0 {
		b = appendNumbers(wire.AppendString(appendNumbers(b, uint64(len(p.Cursors)+1)), epochID), p.Epoch, 0)
	} else {
		b = appendNumbers(b, uint64(len(p.Cursors)))
	}
	for _, id := range slices.Sorted(maps.Keys(p.Cursors)) {
		b = appendNumbers(wire.AppendString(b, id), p.Cursors[id].Journal, p.Cursors[id].Number)
	}
	b = appendNumbers(b, uint64(len(p.Former)))
	for _, m := range p.Former {
		b = wire.AppendString(wire.AppendString(b, m.ID), m.Addr)
	}
	return b
}

func readPosition(in *wire.Reader) witness.Position {
	p := witness.Position{Cursors: map[string]protocol.Cursor{}}
	for i := in.Count(in.Len()); i > 0 && in.Err() == nil; i-- {
		id := in.String(in.Len())
		p.Cursors[id] = protocol.Cursor{Journal: in.Uvarint(), Number: in.Uvarint()}
	}
	p.Epoch = p.Cursors[epochID].Journal
	delete(p.Cursors, epochID)
	for i := in.Count(quorum.MaxWitnesses); i > 0; i-- {
		p.Former = append(p.Former, coopcache.Member{ID: in.String(in.Len()), Addr: in.String(in.Len())})
	}
	return p
}
