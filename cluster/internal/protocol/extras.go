package protocol

import (
	"encoding/binary"
	"time"

	"github.com/coopcache/coopcache/internal/wire"
)

// A Revision says which requests a node understands. To add a request, give it an
// operation and a type, add a revision, and send it only to peers that have said
// they speak that revision. The others would take the sender for a faulty node.
type Revision uint64

// The revisions. The first release sends no [About], and so is known by its silence.
const (
	RevisionUnknown Revision = iota
	RevisionFirst            // operations 1 to 13
	RevisionExtras           // the extras of a frame, and operations 14 and 15

	ThisRevision = RevisionExtras
)

// Extras follow a frame's fixed fields, each as a tag, a length and its bytes. One that
// is zero is left out. A release ignores the tags that it does not know, and bytes after
// the fields that it does.
type Extras struct {
	About    *About   // in a request with a greeting, and in the reply to one that has it
	Upgraded []string // in Probed
	Array    uint64   // in any request: the hash of the array's name
	Roster   *Roster  // beside an About, and in the reply to a write with a lower Stamp
	Stamp    uint64   // in a write: that of the writer's roster
	Need     uint64   // in the reply to a round or a write: the witnesses that make the sender's quorum
	To       uint64   // in a request with a greeting: the hash of the ID that it is meant for
}

// About is what a node tells of itself, and of the node that it tells.
type About struct {
	Revision Revision
	Life     uint64
	Member   bool   // it is no client, is not stopping, and does not list you as down
	Size     uint64 // the number of members when all were last up, or 0
	Settings Settings

	ListsYou   bool
	CannotCall bool   // your requests come, but its own to you have been failing
	Elsewhere  string // another address that it has for your ID
}

// Settings are what all the nodes of an array must agree on.
type Settings struct {
	Copies, Quorum     uint64
	Timeout, VouchTime time.Duration

	// Placer and Hashing sample the owners of plain keys and of URLs. They mean
	// something only between nodes with equal Members.
	Members, Placer, Hashing uint64
}

const (
	tagAbout = iota + 1
	tagUpgraded
	tagArray
	tagRoster
	tagStamp
	tagNeed
	tagTo
)

func appendExtra(b []byte, tag byte, field []byte) []byte {
	return append(binary.AppendUvarint(append(b, tag), uint64(len(field))), field...)
}

func appendNumberExtra(b []byte, tag byte, v uint64) []byte {
	if v == 0 {
		return b
	}
	var field [binary.MaxVarintLen64]byte
	return appendExtra(b, tag, binary.AppendUvarint(field[:0], v))
}

func appendExtras(b []byte, x *Extras) []byte {
	if x.About != nil {
		b = appendExtra(b, tagAbout, appendAbout(nil, x.About))
	}
	if x.Upgraded != nil {
		b = appendExtra(b, tagUpgraded, appendNames(nil, x.Upgraded))
	}
	b = appendNumberExtra(b, tagArray, x.Array)
	if x.Roster != nil {
		b = appendExtra(b, tagRoster, AppendRoster(nil, *x.Roster))
	}
	b = appendNumberExtra(appendNumberExtra(b, tagStamp, x.Stamp), tagNeed, x.Need)
	return appendNumberExtra(b, tagTo, x.To)
}

// readExtras takes bytes that are no extras for none.
func readExtras(r wire.Reader) (x Extras) {
	for r.Len() > 0 {
		tag, field := r.Byte(), wire.NewReader(r.Next(r.Count(r.Len())))
		switch tag {
		case tagAbout:
			x.About = readAbout(&field)
		case tagUpgraded:
			x.Upgraded = readNames(&field, MaxPageKeys)
		case tagArray:
			x.Array = field.Uvarint()
		case tagRoster:
			x.Roster = new(ReadRoster(&field))
		case tagStamp:
			x.Stamp = field.Uvarint()
		case tagNeed:
			x.Need = field.Uvarint()
		case tagTo:
			x.To = field.Uvarint()
		}
		if r.Err() != nil || field.Err() != nil {
			return Extras{}
		}
	}
	return x
}

func appendAbout(b []byte, a *About) []byte {
	s := &a.Settings
	for _, v := range [...]uint64{uint64(a.Revision), a.Life, a.Size, s.Copies, s.Quorum, uint64(s.Timeout), uint64(s.VouchTime), s.Members, s.Placer, s.Hashing} {
		b = binary.AppendUvarint(b, v)
	}
	return wire.AppendString(wire.AppendBool(wire.AppendBool(wire.AppendBool(b, a.Member), a.ListsYou), a.CannotCall), a.Elsewhere)
}

func readAbout(r *wire.Reader) *About {
	return &About{
		Revision: Revision(r.Uvarint()), Life: r.Uvarint(), Size: r.Uvarint(),
		Settings: Settings{r.Uvarint(), r.Uvarint(), ReadDuration(r), ReadDuration(r), r.Uvarint(), r.Uvarint(), r.Uvarint()},
		Member:   r.Bool(), ListsYou: r.Bool(), CannotCall: r.Bool(), Elsewhere: r.String(MaxNameSize),
	}
}

func appendNames(b []byte, names []string) []byte {
	b = binary.AppendUvarint(b, uint64(len(names)))
	for _, name := range names {
		b = wire.AppendString(b, name)
	}
	return b
}

func readNames(r *wire.Reader, limit int) (names []string) {
	for i := r.Count(limit); i > 0 && r.Err() == nil; i-- {
		names = append(names, r.String(MaxNameSize))
	}
	return names
}
