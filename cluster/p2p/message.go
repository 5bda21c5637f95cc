package p2p

import (
	"crypto/ed25519"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/internal/wire"
	"github.com/coopcache/coopcache/popdir"
	"github.com/coopcache/coopcache/transport"
)

// docs/formats.md has the format. Bytes after the last field are ignored, as are
// unknown flags and kinds of notice, so that more can be added.
const wireVersion = 1

// The limits of one message.
const (
	maxAddrSize  = 300
	maxNotices   = 256
	maxHints     = 256
	maxReferrals = 3
	maxCount     = 1 << 30 // in a hint, as it travels

	countScale = 16 // a popular count travels in sixteenths, rounded down
)

type op uint8

const (
	opGet    op = iota + 1 // to a delegate: send the object
	opAsk                  // to the keeper: send it, name who has it, or grant the lease
	opFill                 // to the keeper: the lease's holder has loaded it
	opPut                  // to the keeper
	opDelete               // to the keeper
	opNotify               // nothing but notices
)

type flags uint8

const (
	flagLoad    flags = 1 << iota // the asker has a loader, so it takes a lease or waits for one
	flagDirect                    // the asker has tried delegates, and wants no more
	flagNoValue                   // a fill or put leaves its value out
	flagLoaded                    // in a reply: the asker waited for this object's load
)

type status uint8

const (
	statusHit     status = iota + 1 // here is the object
	statusMiss                      // it is not here; to a fill, the lease was void
	statusRefer                     // ask these delegates
	statusLease                     // load it, and give it this version and deadline
	statusHeld                      // this client holds the lease of this version: wait there
	statusPending                   // still loading: ask again
	statusAlone                     // load it for yourself
	statusDone                      // the write took this version and deadline
	statusRefused                   // the proxy takes no objects from clients
)

type noticeKind uint8

const (
	noticeHas  noticeKind = iota + 1 // the client has this version of the object
	noticeGone                       // it has not, and has given up any lease of this version
	noticeDead                       // as noticeGone, and it has no other object either
)

type notice struct {
	kind    noticeKind
	id      dht.ID
	addr    string
	version uint64
}

type hint = popdir.Hint[dht.ID]

// An item is an object as it travels between clients.
type item struct {
	value     []byte
	version   uint64
	expires   time.Time
	deadline  time.Time // MaxAge after its load began; no client holds it longer
	signature []byte
}

// end returns when the item may no longer be served.
func (it item) end() time.Time {
	if it.expires.IsZero() || it.deadline.Before(it.expires) {
		return it.deadline
	}
	return it.expires
}

func (it item) object(tier coopcache.Tier) coopcache.Object {
	// Clipping keeps a reader's append out of memory that other readers share.
	return coopcache.Object{Value: slices.Clip(it.value), Expires: it.expires, Version: it.version, Tier: tier}
}

type request struct {
	op    op
	flags flags
	from  string // empty if the asker serves nobody
	key   string
	stale uint64 // any version up to this is a miss
	item
	notices []notice
	scheme  Scheme // the sender's; empty if it did not say

	// These are not sent.
	id       dht.ID // of key
	unlisted bool   // the asker is not to become a delegate
	own      bool   // the home is asking itself
}

type reply struct {
	status status
	flags  flags
	item
	addrs  []string
	hints  []hint
	scheme Scheme // as in a request
}

func (q *request) encode() transport.Message {
	b := append(make([]byte, 0, 64+len(q.from)+len(q.key)), wireVersion, byte(q.op), byte(q.flags))
	b = wire.AppendString(wire.AppendString(b, q.from), q.key)
	b = q.append(binary.AppendUvarint(b, q.stale))
	b = binary.AppendUvarint(b, uint64(len(q.notices)))
	for _, n := range q.notices {
		b = append(append(b, byte(n.kind)), n.id[:]...)
		b = binary.AppendUvarint(wire.AppendString(b, n.addr), n.version)
	}
	return transport.Message{Head: appendScheme(b, q.scheme), Body: q.value}
}

func (r *reply) encode() transport.Message {
	b := append(make([]byte, 0, 64+48*len(r.hints)), wireVersion, byte(r.status), byte(r.flags))
	b = binary.AppendUvarint(r.append(b), uint64(len(r.addrs)))
	for _, addr := range r.addrs {
		b = wire.AppendString(b, addr)
	}
	b = binary.AppendUvarint(b, uint64(len(r.hints)))
	for i := range r.hints {
		h := &r.hints[i]
		b = binary.AppendUvarint(append(b, h.Key[:]...), uint64(min(h.Count*countScale, maxCount)))
		b = wire.AppendString(wire.AppendTime(b, h.Issued), h.Delegate)
	}
	return transport.Message{Head: appendScheme(b, r.scheme), Body: r.value}
}

// wireSchemes are numbered from 1 in a message's last byte, which the first release leaves out.
var wireSchemes = [...]Scheme{HomeStore, Directory, Hybrid, Popular, History, Index}

func appendScheme(b []byte, s Scheme) []byte {
	if i := slices.Index(wireSchemes[:], s); i >= 0 {
		return append(b, byte(i+1))
	}
	return b
}

func (it *item) append(b []byte) []byte {
	b = wire.AppendTime(wire.AppendTime(binary.AppendUvarint(b, it.version), it.expires), it.deadline)
	return append(wire.AppendBool(b, it.signature != nil), it.signature...)
}

func decodeRequest(m transport.Message) (request, error) {
	d := newDecoder(m)
	q := request{op: op(d.enum("operation", byte(opNotify))), flags: flags(d.Byte())}
	q.from, q.key, q.stale = d.String(maxAddrSize), d.String(coopcache.MaxKeySize), d.Uvarint()
	q.item = d.item(m.Body)
	for n := d.Count(maxNotices); n > 0 && d.Err() == nil; n-- {
		next := notice{noticeKind(d.Byte()), d.id(), d.String(maxAddrSize), d.Uvarint()}
		if noticeHas <= next.kind && next.kind <= noticeDead {
			q.notices = append(q.notices, next)
		}
	}
	q.id, q.scheme = dht.Hash(q.key), d.scheme()
	if d.Err() == nil && (q.op == opPut || q.op == opDelete) {
		return q, checkPutVersion(q.version)
	}
	return q, d.Err()
}

func decodeReply(m transport.Message) (reply, error) {
	d := newDecoder(m)
	r := reply{status: status(d.enum("status", byte(statusRefused))), flags: flags(d.Byte())}
	r.item = d.item(m.Body)
	for n := d.Count(maxReferrals); n > 0; n-- {
		r.addrs = append(r.addrs, d.String(maxAddrSize))
	}
	if n := d.Count(maxHints); n > 0 {
		r.hints = make([]hint, n)
		rest := string(m.Head) // one allocation for all the addresses
		for i := range r.hints {
			r.hints[i] = hint{Key: d.id(), Count: float64(d.Count(maxCount)) / countScale, Issued: d.Time()}
			size := len(d.Next(d.Count(maxAddrSize)))
			r.hints[i].Delegate = rest[len(rest)-d.Len()-size : len(rest)-d.Len()]
		}
	}
	r.scheme = d.scheme()
	return r, d.Err()
}

type decoder struct{ wire.Reader }

func newDecoder(m transport.Message) decoder {
	d := decoder{wire.NewReader(m.Head)}
	if v := d.Byte(); v != wireVersion {
		d.Fail(fmt.Sprintf("the protocol's version is %d, want %d", v, wireVersion))
	}
	if len(m.Body) > coopcache.MaxValueSize {
		d.Fail(fmt.Sprintf("the value has %d bytes, the limit is %d", len(m.Body), coopcache.MaxValueSize))
	}
	return d
}

func (d *decoder) enum(name string, last byte) byte {
	b := d.Byte()
	if b == 0 || b > last {
		d.Fail(fmt.Sprintf("the %s is %d, want 1 to %d", name, b, last))
	}
	return b
}

// scheme returns "" if the field is absent, or names a scheme of a later release.
func (d *decoder) scheme() Scheme {
	if d.Len() > 0 {
		if n := int(d.Byte()); 1 <= n && n <= len(wireSchemes) {
			return wireSchemes[n-1]
		}
	}
	return ""
}

func (d *decoder) id() (id dht.ID) {
	copy(id[:], d.Next(len(id)))
	return id
}

func (d *decoder) item(value []byte) item {
	it := item{value: value, version: d.Uvarint(), expires: d.Time(), deadline: d.Time()}
	if d.Bool() {
		it.signature = append([]byte{}, d.Next(ed25519.SignatureSize)...)
	}
	return it
}
