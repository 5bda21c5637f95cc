package cluster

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

// A kind is a request's operation or a reply's status. The numbers are on the wire.
type kind uint8

// Each operation lists the fields that it sends, and then those of its reply.
const (
	opGet     kind = 1  // key, stale, flag (to restore) → obj, ids (the mark), more (opCluster may bring more)
	opAcquire kind = 2  // key, stale, token, addr → as opGet, or the holder's token
	opWait    kind = 3  // key, token → the lease's outcome
	opRelease kind = 4  // key, token, outcome, obj, ids, text → obj.Version
	opHolds   kind = 5  // token
	opWrite   kind = 6  // writes (one), token, addr, ids (the addresses called) → readers, age
	opSync    kind = 7  // id, addr, life, journal, cursor, span, age → journal, cursor, writes, more, age, obj.Version, flag (has stored)
	opProbe   kind = 8  // id, addr, life, flag (the sender holds copies of the receiver's), more → writes (if more, the IDs of who said goodbye)
	opGoodbye kind = 9  // id, addr, life
	opOffer   kind = 10 // writes (keys) → ids (the indexes wanted), life, age (the ticket)
	opCopy    kind = 11 // key, obj, ids, life, age
	opList    kind = 12 // id, addr, life, digest, cursor, flag (do not wait to see the sender) → writes (keys), more
	opCluster kind = 13 // key → relatives
)

const (
	statusOK          kind = 64
	statusHit         kind = 65 // obj is a stored object
	statusMiss        kind = 66 // also a loader's ErrNotFound
	statusUnavailable kind = 67 // the node cannot vouch, or is leaving
	statusGranted     kind = 68
	statusBusy        kind = 69 // ask again later
	statusLoaded      kind = 70 // obj comes from the origin
	statusRetry       kind = 71 // start again
	statusPrivate     kind = 72 // load for yourself
	statusFailed      kind = 73 // text is the loader's error
	statusGap         kind = 74 // the journal no longer reaches back to the cursor
	statusUnknown     kind = 75 // the operation is from a later release
	statusCluster     kind = 76 // relatives follow the last field, and the body is their values
)

var opNames = map[kind]string{
	opGet: "get", opAcquire: "acquire", opWait: "wait", opRelease: "release", opHolds: "holds", opWrite: "write",
	opSync: "sync", opProbe: "probe", opGoodbye: "goodbye", opOffer: "offer", opCopy: "copy", opList: "list",
	opCluster: "cluster",
}

const (
	wireVersion  = 1
	maxTextSize  = 4096      // bytes of a trace context or an error's text
	maxPageBytes = 512 << 10 // of the keys in one message
	maxPageKeys  = 2048
)

// A message is any request or reply. All its fields are always sent, most in one
// byte when zero, and bytes after the last are ignored so that more can be added.
type message struct {
	kind, outcome kind
	flag, more    bool

	key      string
	obj      coopcache.Object
	stale    uint64
	token    uint64
	id, addr string // the sender's
	life     uint64 // names one run of the sender
	journal  uint64 // names a journal, which may outlast a run
	cursor   uint64
	digest   uint64
	span     time.Duration
	age      time.Duration
	trace    string
	text     string
	ids      []uint64
	writes   []write
	readers  []reader

	relatives []relative // only with statusCluster
}

// A write names one Put or Delete.
type write struct {
	key     string
	id      uint64
	version uint64 // the writer's clock
}

// A reader is a node that may go on serving its copies for a time.
type reader struct {
	addr string
	left time.Duration
}

func (m *message) encode() transport.Message {
	b := make([]byte, 0, 72+len(m.key)+len(m.id)+len(m.addr)+len(m.trace)+8*len(m.ids))
	b = append(b, wireVersion, byte(m.kind), byte(m.outcome))
	b = wire.AppendBool(wire.AppendBool(b, m.flag), m.more)
	for _, s := range [...]string{m.key, m.id, m.addr, clip(m.trace), clip(m.text)} {
		b = wire.AppendString(b, s)
	}
	for _, v := range [...]uint64{m.obj.Version, m.stale, m.token, m.life, m.journal, m.cursor, m.digest, uint64(max(m.span, 0)), uint64(max(m.age, 0))} {
		b = binary.AppendUvarint(b, v)
	}
	b = wire.AppendTime(b, m.obj.Expires)
	b = appendIDs(b, m.ids)
	b = binary.AppendUvarint(b, uint64(len(m.writes)))
	for _, w := range m.writes {
		b = appendWrite(b, w)
	}
	b = binary.AppendUvarint(b, uint64(len(m.readers)))
	for _, r := range m.readers {
		b = binary.AppendUvarint(wire.AppendString(b, r.addr), uint64(max(r.left, 0)))
	}
	if m.kind == statusCluster {
		return encodeRelatives(b, m.relatives)
	}
	return transport.Message{Head: b, Body: m.obj.Value}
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

func encodeRelatives(head []byte, relatives []relative) transport.Message {
	head = binary.AppendUvarint(head, uint64(len(relatives)))
	values := make([][]byte, len(relatives))
	for i, r := range relatives {
		head = wire.AppendTime(binary.AppendUvarint(wire.AppendString(head, r.key), r.obj.Version), r.obj.Expires)
		head = binary.AppendUvarint(appendIDs(head, r.mark), uint64(len(r.obj.Value)))
		values[i] = r.obj.Value
	}
	return transport.Message{Head: head, Body: slices.Concat(values...)}
}

// readRelatives returns values that point into body.
func readRelatives(r *wire.Reader, body []byte) (relatives []relative) {
	for i := r.Count(maxClusterObjects); i > 0 && r.Err() == nil; i-- {
		next := relative{key: r.String(coopcache.MaxKeySize)}
		next.obj.Version, next.obj.Expires, next.mark = r.Uvarint(), r.Time(), readIDs(r)
		size := r.Uvarint()
		if size > uint64(len(body)) {
			r.Fail("a cluster's values are longer than its body")
		} else if size > 0 {
			next.obj.Value, body = body[:size], body[size:]
		}
		relatives = append(relatives, next)
	}
	return relatives
}

func clip(s string) string { return s[:min(len(s), maxTextSize)] }

func appendWrite(b []byte, w write) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(wire.AppendString(b, w.key), w.id), w.version)
}

func readWrite(r *wire.Reader) write {
	return write{r.String(coopcache.MaxKeySize), r.Uvarint(), r.Uvarint()}
}

// readDuration caps the time at a quarter of the range, so that sums cannot overflow.
func readDuration(r *wire.Reader) time.Duration {
	return time.Duration(min(r.Uvarint(), uint64(forever)))
}

const forever = time.Duration(math.MaxInt64 / 4)

func (m *message) decode(in transport.Message) error {
	r := wire.NewReader(in.Head)
	if v := r.Byte(); v != wireVersion {
		r.Fail(fmt.Sprintf("array protocol version %d, want %d", v, wireVersion))
	}
	m.kind, m.outcome, m.flag, m.more = kind(r.Byte()), kind(r.Byte()), r.Bool(), r.Bool()
	m.key, m.id, m.addr = r.String(coopcache.MaxKeySize), r.String(maxNameSize), r.String(maxNameSize)
	m.trace, m.text = r.String(maxTextSize), r.String(maxTextSize)
	m.obj.Version, m.stale, m.token, m.life = r.Uvarint(), r.Uvarint(), r.Uvarint(), r.Uvarint()
	m.journal, m.cursor, m.digest = r.Uvarint(), r.Uvarint(), r.Uvarint()
	m.span, m.age = readDuration(&r), readDuration(&r)
	m.obj.Expires, m.obj.Value = r.Time(), in.Body
	m.ids = readIDs(&r)
	for i := r.Count(maxPageKeys); i > 0 && r.Err() == nil; i-- {
		m.writes = append(m.writes, readWrite(&r))
	}
	for i := r.Count(maxReaders); i > 0 && r.Err() == nil; i-- {
		m.readers = append(m.readers, reader{r.String(maxNameSize), readDuration(&r)})
	}
	if m.kind == statusCluster {
		m.obj.Value, m.relatives = nil, readRelatives(&r, in.Body)
	}
	if err := r.Err(); err != nil {
		return err
	}
	return coopcache.CheckSize(m.key, m.obj.Value)
}

// A page counts the keys that go into one message.
type page struct{ keys, bytes int }

// add reports whether key fits.
func (p *page) add(key string) bool {
	p.keys, p.bytes = p.keys+1, p.bytes+len(key)
	return p.keys <= maxPageKeys && p.bytes <= maxPageBytes
}
