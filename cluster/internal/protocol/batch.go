package protocol

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/wire"
)

// The limits of a batch.
const (
	MaxParts      = 2048
	MaxBatchBytes = 4 << 20 // no part is added once there are this many
	MaxPartValue  = 1 << 20 // a larger value travels in a call of its own
)

// A Batch is several requests in one call: Get, Acquire, Wait or Release. Its reply has
// the replies to the first of them, at least one, and the sender asks again for the rest.
// A part that is answered with Unknown must be sent by itself.
type Batch struct {
	Addr string // the sender's
	Parts
}

// Parts are frames in a short form, which has only the fields that those four requests and their replies use.
type Parts struct {
	Count int
	Bytes []byte
}

// Full reports whether no part may be added.
func (p *Parts) Full() bool { return p.Count >= MaxParts || len(p.Bytes) >= MaxBatchBytes }

// Add appends f. With the first part it makes room for more of that size.
func (p *Parts) Add(f *Frame, more int) {
	if p.Bytes == nil {
		p.Bytes = make([]byte, 0, 64+len(f.Key)+len(f.Obj.Value))
	}
	b := append(p.Bytes, byte(f.Kind), byte(f.Outcome))
	b = wire.AppendString(wire.AppendString(wire.AppendString(b, f.Key), f.Addr), clip(f.Text))
	b = binary.AppendUvarint(binary.AppendUvarint(binary.AppendUvarint(b, f.Obj.Version), f.Stale), f.Token)
	b = binary.AppendUvarint(appendIDs(wire.AppendTime(b, f.Obj.Expires), f.IDs), uint64(len(f.Writes)))
	for _, w := range f.Writes {
		b = AppendWrite(b, w)
	}
	p.Bytes = append(binary.AppendUvarint(b, uint64(len(f.Obj.Value))), f.Obj.Value...)
	if p.Count++; p.Count == 1 {
		p.Bytes = slices.Grow(p.Bytes, min((len(p.Bytes)+4)*min(more, 1024), MaxBatchBytes/16))
	}
}

// Take removes the first part, and puts it in f. Its value points into the batch, so
// whoever stores it must copy it, or it would keep all the others alive.
func (p *Parts) Take(f *Frame) error {
	r := wire.NewReader(p.Bytes)
	f.Kind, f.Outcome = Kind(r.Byte()), Kind(r.Byte())
	f.Key, f.Addr, f.Text = r.String(coopcache.MaxKeySize), r.String(MaxNameSize), r.String(maxTextSize)
	f.Obj.Version, f.Stale, f.Token = r.Uvarint(), r.Uvarint(), r.Uvarint()
	f.Obj.Expires, f.IDs, f.Writes = r.Time(), readIDs(&r), nil
	for i := r.Count(MaxPageKeys); i > 0 && r.Err() == nil; i-- {
		f.Writes = append(f.Writes, ReadWrite(&r))
	}
	if f.Obj.Value = r.Next(r.Count(MaxPartValue)); len(f.Obj.Value) == 0 {
		f.Obj.Value = nil
	}
	if err := r.Err(); err != nil {
		return fmt.Errorf("a part of a batch: %w", err)
	}
	p.Bytes, p.Count = r.Next(r.Len()), p.Count-1
	return nil
}

//revive:disable:exported The package comment says what Frame, As and Reply do.

func (m Batch) Frame() Frame {
	f := m.Parts.Frame()
	f.Kind, f.Addr = OpBatch, m.Addr
	return f
}

func (f *Frame) AsBatch() Batch { return Batch{f.Addr, Batch{}.Reply(*f)} }

func (Batch) Reply(f Frame) Parts { return Parts{int(min(f.Cursor, MaxParts)), f.Obj.Value} }

func (p *Parts) Frame() Frame {
	return Frame{Kind: OK, Cursor: uint64(p.Count), Obj: coopcache.Object{Value: p.Bytes}}
}
