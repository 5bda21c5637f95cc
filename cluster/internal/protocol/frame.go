// Package protocol is what the nodes of an array say to each other. Each request
// and reply has a type, and all travel in one layout, the [Frame].
// docs/formats.md has the bytes.
//
// A message's Frame method packs it. A request X is unpacked by Frame.AsX, and its
// Reply method unpacks the answer.
package protocol

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/wire"
	"github.com/coopcache/coopcache/transport"
)

// A Kind is a request's operation or a reply's status. The numbers are on the wire.
type Kind uint8

// The operations. Each has a request type of the same name.
const (
	OpGet        Kind = 1
	OpAcquire    Kind = 2
	OpWait       Kind = 3
	OpRelease    Kind = 4
	OpHolds      Kind = 5
	OpInvalidate Kind = 6
	OpSync       Kind = 7
	OpProbe      Kind = 8
	OpGoodbye    Kind = 9
	OpOffer      Kind = 10
	OpCopy       Kind = 11
	OpList       Kind = 12
	OpCluster    Kind = 13
	OpVote       Kind = 14
	OpBatch      Kind = 15
)

// The statuses.
const (
	OK          Kind = 64
	Hit         Kind = 65 // the object is a stored one
	Miss        Kind = 66 // also a loader's ErrNotFound
	Unavailable Kind = 67 // the node cannot vouch, or is leaving
	Granted     Kind = 68
	Busy        Kind = 69 // ask again later
	Loaded      Kind = 70 // the object comes from the origin
	Retry       Kind = 71 // start again
	Private     Kind = 72 // load for yourself
	Failed      Kind = 73 // the text is the loader's error
	Gap         Kind = 74 // the journal no longer reaches back to the cursor
	Unknown     Kind = 75 // the operation is from a later release
	Clustered   Kind = 76 // relatives follow the last field, and the body is their values
)

// OpNames are the operations as a trace shows them.
var OpNames = map[Kind]string{
	OpGet: "get", OpAcquire: "acquire", OpWait: "wait", OpRelease: "release", OpHolds: "holds", OpInvalidate: "write",
	OpSync: "sync", OpProbe: "probe", OpGoodbye: "goodbye", OpOffer: "offer", OpCopy: "copy", OpList: "list",
	OpCluster: "cluster", OpVote: "vote", OpBatch: "batch",
}

// IsAnswer reports whether k is a status that this release can act on.
func (k Kind) IsAnswer() bool { return k >= OK && k <= Clustered && k != Unknown }

// Greets reports whether the operation k carries a [Greeting].
func (k Kind) Greets() bool {
	return k == OpSync || k == OpProbe || k == OpGoodbye || k == OpList || k == OpVote
}

// Frame returns a reply that is the status k alone.
func (k Kind) Frame() Frame { return Frame{Kind: k} }

// The limits of a frame.
const (
	MaxNameSize  = 1024    // bytes of an ID or an address
	MaxReaders   = 1 << 12 // nodes that one witness lets vouch
	MaxRelatives = 256     // objects of one cluster
	MaxPageKeys  = 2048

	// MaxVersion is Unix nanoseconds in 2189. A higher version could exhaust the clock.
	MaxVersion = 3 << 61

	// MaxCopyVersion leaves room for the versions that follow a Put of the highest.
	MaxCopyVersion = MaxVersion + 1<<60

	// Forever is a quarter of a duration's range, so that sums cannot overflow.
	Forever = time.Duration(math.MaxInt64 / 4)

	wireVersion  = 1
	maxTextSize  = 4096      // bytes of a trace context or an error's text
	maxPageBytes = 512 << 10 // of the keys in one frame
)

// A Frame is the layout of any request or reply. Each message type says what the
// fields mean to it. All but the extras are always sent, most in one byte when zero.
type Frame struct {
	Kind, Outcome Kind
	Flag, More    bool

	Key      string
	Obj      coopcache.Object
	Stale    uint64
	Token    uint64
	ID, Addr string // the sender's
	Life     uint64
	Journal  uint64
	Cursor   uint64
	Digest   uint64
	Span     time.Duration
	Age      time.Duration
	Trace    string
	Text     string
	IDs      []uint64
	Writes   []Write
	Readers  []Reader

	Relatives []Relative // only with the status Clustered

	Extras
}

// Encode returns the frame's bytes. The body shares the object's value.
func (f *Frame) Encode() transport.Message {
	b := make([]byte, 0, 72+len(f.Key)+len(f.ID)+len(f.Addr)+len(f.Trace)+8*len(f.IDs))
	b = append(b, wireVersion, byte(f.Kind), byte(f.Outcome))
	b = wire.AppendBool(wire.AppendBool(b, f.Flag), f.More)
	for _, s := range [...]string{f.Key, f.ID, f.Addr, clip(f.Trace), clip(f.Text)} {
		b = wire.AppendString(b, s)
	}
	for _, v := range [...]uint64{f.Obj.Version, f.Stale, f.Token, f.Life, f.Journal, f.Cursor, f.Digest, uint64(max(f.Span, 0)), uint64(max(f.Age, 0))} {
		b = binary.AppendUvarint(b, v)
	}
	b = wire.AppendTime(b, f.Obj.Expires)
	b = appendIDs(b, f.IDs)
	b = binary.AppendUvarint(b, uint64(len(f.Writes)))
	for _, w := range f.Writes {
		b = AppendWrite(b, w)
	}
	b = binary.AppendUvarint(b, uint64(len(f.Readers)))
	for _, r := range f.Readers {
		b = binary.AppendUvarint(wire.AppendString(b, r.Addr), uint64(max(r.Left, 0)))
	}
	body := f.Obj.Value
	if f.Kind == Clustered {
		b, body = appendRelatives(b, f.Relatives)
	}
	return transport.Message{Head: appendExtras(b, &f.Extras), Body: body}
}

// Decode fills an empty frame. Its values point into the body of in.
func (f *Frame) Decode(in transport.Message) error {
	r := wire.NewReader(in.Head)
	if v := r.Byte(); v != wireVersion {
		r.Fail(fmt.Sprintf("array protocol version %d, want %d", v, wireVersion))
	}
	f.Kind, f.Outcome, f.Flag, f.More = Kind(r.Byte()), Kind(r.Byte()), r.Bool(), r.Bool()
	f.Key, f.ID, f.Addr = r.String(coopcache.MaxKeySize), r.String(MaxNameSize), r.String(MaxNameSize)
	f.Trace, f.Text = r.String(maxTextSize), r.String(maxTextSize)
	f.Obj.Version, f.Stale, f.Token, f.Life = r.Uvarint(), r.Uvarint(), r.Uvarint(), r.Uvarint()
	f.Journal, f.Cursor, f.Digest = r.Uvarint(), r.Uvarint(), r.Uvarint()
	f.Span, f.Age = ReadDuration(&r), ReadDuration(&r)
	f.Obj.Expires, f.Obj.Value = r.Time(), in.Body
	f.IDs = readIDs(&r)
	for i := r.Count(MaxPageKeys); i > 0 && r.Err() == nil; i-- {
		f.Writes = append(f.Writes, ReadWrite(&r))
	}
	for i := r.Count(MaxReaders); i > 0 && r.Err() == nil; i-- {
		f.Readers = append(f.Readers, Reader{r.String(MaxNameSize), ReadDuration(&r)})
	}
	if f.Kind == Clustered {
		f.Obj.Value, f.Relatives = nil, readRelatives(&r, in.Body)
	}
	if err := r.Err(); err != nil {
		return err
	}
	f.Extras = readExtras(r)
	return coopcache.CheckSize(f.Key, f.Obj.Value)
}

func appendIDs(b []byte, ids []uint64) []byte {
	b = binary.AppendUvarint(b, uint64(len(ids)))
	for _, id := range ids {
		b = binary.BigEndian.AppendUint64(b, id)
	}
	return b
}

func readIDs(r *wire.Reader) (ids []uint64) {
	for i := r.Count(r.Len() / 8); i > 0; i-- {
		ids = append(ids, r.Uint64())
	}
	return ids
}

func appendRelatives(head []byte, relatives []Relative) (_, body []byte) {
	head = binary.AppendUvarint(head, uint64(len(relatives)))
	values := make([][]byte, len(relatives))
	for i, r := range relatives {
		head = wire.AppendTime(binary.AppendUvarint(wire.AppendString(head, r.Key), r.Obj.Version), r.Obj.Expires)
		head = binary.AppendUvarint(appendIDs(head, r.Mark), uint64(len(r.Obj.Value)))
		values[i] = r.Obj.Value
	}
	return head, slices.Concat(values...)
}

func readRelatives(r *wire.Reader, body []byte) (relatives []Relative) {
	for i := r.Count(MaxRelatives); i > 0 && r.Err() == nil; i-- {
		next := Relative{Key: r.String(coopcache.MaxKeySize)}
		next.Obj.Version, next.Obj.Expires, next.Mark = r.Uvarint(), r.Time(), readIDs(r)
		size := r.Uvarint()
		if size > uint64(len(body)) {
			r.Fail("a cluster's values are longer than its body")
		} else if size > 0 {
			next.Obj.Value, body = body[:size], body[size:]
		}
		relatives = append(relatives, next)
	}
	return relatives
}

func clip(s string) string { return s[:min(len(s), maxTextSize)] }

// AppendWrite appends w as frames and records hold it.
func AppendWrite(b []byte, w Write) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(wire.AppendString(b, w.Key), w.ID), w.Version)
}

// ReadWrite reads what AppendWrite wrote.
func ReadWrite(r *wire.Reader) Write {
	return Write{r.String(coopcache.MaxKeySize), r.Uvarint(), r.Uvarint()}
}

// ReadDuration reads a varint of nanoseconds, and caps it at Forever.
func ReadDuration(r *wire.Reader) time.Duration {
	return time.Duration(min(r.Uvarint(), uint64(Forever)))
}

// A Page counts the keys that go into one frame.
type Page struct{ keys, bytes int }

// Add reports whether key fits.
func (p *Page) Add(key string) bool {
	p.keys, p.bytes = p.keys+1, p.bytes+len(key)
	return p.keys <= MaxPageKeys && p.bytes <= maxPageBytes
}

// keysAsWrites packs a list of strings into the only list that a frame has for them.
func keysAsWrites(keys []string) (writes []Write) {
	for _, key := range keys {
		writes = append(writes, Write{Key: key})
	}
	return writes
}

func keysOf(writes []Write) (keys []string) {
	for _, w := range writes {
		keys = append(keys, w.Key)
	}
	return keys
}
