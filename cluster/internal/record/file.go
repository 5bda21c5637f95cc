package record

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/journal"
	"github.com/coopcache/coopcache/cluster/internal/local"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/witness"
	"github.com/coopcache/coopcache/internal/wire"
)

// The journal's file is blocks with checksums. The first starts with a header, and each
// has the entries since the block before it, and a checkpoint. docs/formats.md has the bytes.

const fileVersion = 1

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A File is what the journal's file says, as of its last sound block.
type File struct {
	Member  string
	Journal journal.State
	Checkpoint
	Damaged bool // a block that follows has a wrong checksum, so entries may be missing
}

// A Checkpoint is the state of a node beside its journal's entries.
type Checkpoint struct {
	local.Marks
	Position witness.Position
	Roster   protocol.Roster
	Size     int
	Layout   uint64   // under which it last had its whole share, or 0
	Owed     []string // the members that have missed copies from it
	Closed   bool
}

// A Block is one write of the file.
type Block struct {
	Now     time.Duration
	Version uint64
	Entries []journal.Entry
	Checkpoint
}

func appendChecked(b, field []byte) []byte {
	return binary.BigEndian.AppendUint32(append(b, field...), crc32.Checksum(field, castagnoli))
}

// seal gives the length a checksum of its own, so that a block that a crash has cut
// short can be told from one whose length is damaged.
func seal(payload []byte) []byte {
	return appendChecked(appendChecked(nil, binary.BigEndian.AppendUint32(nil, uint32(len(payload)))), payload)
}

var (
	errUnfinished = errors.New("the journal's file ends within a block")
	errDamaged    = errors.New("the journal's file is damaged")
)

// checked returns the first size bytes of b, and what follows their checksum.
func checked(b []byte, size uint64) (field, rest []byte, err error) {
	switch {
	case uint64(len(b)) < size+4:
		return nil, nil, errUnfinished
	case binary.BigEndian.Uint32(b[size:]) != crc32.Checksum(b[:size], castagnoli):
		return nil, nil, errDamaged
	}
	return b[:size], b[size+4:], nil
}

// unseal returns the first block's payload and what follows it.
func unseal(b []byte) (payload, rest []byte, err error) {
	length, rest, err := checked(b, 4)
	if err != nil {
		return nil, nil, err
	}
	return checked(rest, uint64(binary.BigEndian.Uint32(length)))
}

// First returns a file that holds a whole journal, whose entries are those of the block.
func (k *Block) First(member string, j journal.State) []byte {
	b := wire.AppendString([]byte{fileVersion}, member)
	b = appendNumbers(b, j.ID, j.First, j.Lost, uint64(k.Now-j.LostAt), uint64(len(j.Ancestors)))
	for _, c := range j.Ancestors {
		b = appendNumbers(b, c.Journal, c.Number)
	}
	return seal(k.append(b))
}

// Next returns the bytes that add the block to a file.
func (k *Block) Next() []byte { return seal(k.append(nil)) }

func (k *Block) append(b []byte) []byte {
	b = appendNumbers(b, uint64(k.Now), k.Version, uint64(k.Now-k.ForgotAt), uint64(len(k.Entries)))
	for _, e := range k.Entries {
		b = appendNumbers(wire.AppendBool(protocol.AppendWrite(b, e.Write), e.Direct), uint64(k.Now-e.At))
	}
	return k.Checkpoint.append(b)
}

func (c *Checkpoint) append(b []byte) []byte {
	b = appendStrings(appendNumbers(b, c.Floor, uint64(c.Size), c.Layout), c.Unsettled)
	b = protocol.AppendRoster(appendPosition(b, c.Position), c.Roster)
	return wire.AppendBool(appendStrings(b, c.Owed), c.Closed)
}

func appendStrings(b []byte, list []string) []byte {
	b = appendNumbers(b, uint64(len(list)))
	for _, s := range list {
		b = wire.AppendString(b, s)
	}
	return b
}

func readStrings(in *wire.Reader) (list []string) {
	for i := in.Count(in.Len()); i > 0 && in.Err() == nil; i-- {
		list = append(list, in.String(coopcache.MaxKeySize))
	}
	return list
}

func readBlock(in *wire.Reader) (k Block) {
	k.Now, k.Version = protocol.ReadDuration(in), in.Uvarint()
	k.ForgotAt = k.Now - protocol.ReadDuration(in)
	for i := in.Count(in.Len()); i > 0 && in.Err() == nil; i-- {
		w := protocol.ReadWrite(in)
		k.Entries = append(k.Entries, journal.Entry{Write: w, Floor: w.Version, Direct: in.Bool(), At: k.Now - protocol.ReadDuration(in)})
	}
	k.Floor, k.Size, k.Layout, k.Unsettled = in.Uvarint(), in.Count(protocol.MaxReaders), in.Uvarint(), readStrings(in)
	k.Position, k.Roster, k.Owed, k.Closed = readPosition(in), protocol.ReadRoster(in), readStrings(in), in.Bool()
	return k
}

// ReadFile returns the state in a file, and a version above those of its last block's time.
// As in a [Record], the time since then counts as none.
func ReadFile(b []byte) (f File, version uint64, err error) {
	payload, rest, err := unseal(b)
	if err != nil {
		return f, 0, err
	}
	in := wire.NewReader(payload)
	if v := in.Byte(); v != fileVersion {
		in.Fail(fmt.Sprintf("journal file version %d, want %d", v, fileVersion))
	}
	j := &f.Journal
	f.Member, j.ID, j.First, j.Lost = in.String(protocol.MaxNameSize), in.Uvarint(), in.Uvarint(), in.Uvarint()
	lostAge := protocol.ReadDuration(&in)
	for range in.Count(journal.MaxAncestors) {
		j.Ancestors = append(j.Ancestors, protocol.Cursor{Journal: in.Uvarint(), Number: in.Uvarint()})
	}
	if j.First == 0 || j.First >= protocol.MaxVersion {
		in.Fail("the journal's first number is out of range")
	}
	last := readBlock(&in)
	j.Entries, j.LostAt = last.Entries, last.Now-lostAge
	for len(rest) > 0 && in.Err() == nil {
		if payload, rest, err = unseal(rest); err == nil {
			in = wire.NewReader(payload)
			last = readBlock(&in)
			j.Entries = append(j.Entries, last.Entries...)
		}
		f.Damaged = errors.Is(err, errDamaged) // no write had waited for an unfinished block
	}
	rebase := func(t time.Duration) time.Duration { return min(max(t-last.Now, journal.Never), 0) }
	for i := range j.Entries {
		j.Entries[i].At = rebase(j.Entries[i].At)
	}
	f.Checkpoint, j.Floor, j.LostAt, j.ForgotAt = last.Checkpoint, last.Floor, rebase(j.LostAt), rebase(last.ForgotAt)
	return f, last.Version, in.Err()
}
