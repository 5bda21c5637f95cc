package protocol

import (
	"encoding/binary"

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
	RevisionExtras           // the extras of a frame

	ThisRevision = RevisionExtras
)

// Extras follow a frame's fixed fields, each as a tag, a length and its bytes. A
// release ignores the tags that it does not know, and bytes after the fields that it does.
type Extras struct {
	About    *About   // in a request with a greeting, and in the reply to one that has it
	Upgraded []string // in Probed
}

// About is what a node tells of itself.
type About struct {
	Revision Revision
}

const (
	tagAbout    = 1
	tagUpgraded = 2
)

func appendExtra(b []byte, tag byte, field []byte) []byte {
	return append(binary.AppendUvarint(append(b, tag), uint64(len(field))), field...)
}

func appendExtras(b []byte, x *Extras) []byte {
	if x.About != nil {
		b = appendExtra(b, tagAbout, x.About.append(nil))
	}
	if x.Upgraded != nil {
		b = appendExtra(b, tagUpgraded, appendNames(nil, x.Upgraded))
	}
	return b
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
		}
		if r.Err() != nil || field.Err() != nil {
			return Extras{}
		}
	}
	return x
}

func (a *About) append(b []byte) []byte { return binary.AppendUvarint(b, uint64(a.Revision)) }

func readAbout(r *wire.Reader) *About { return &About{Revision: Revision(r.Uvarint())} }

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
