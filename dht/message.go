package dht

import (
	"encoding/binary"
	"fmt"

	"github.com/coopcache/coopcache/internal/wire"
)

// The limits of a message. docs/formats.md has the format. Bytes after the last
// field are ignored, so that more can be added.
const (
	wireVersion = 1

	maxAddrSize = 300 // a DNS name and a port
	maxLeafSize = 64
	maxAvoid    = 64
	maxPeers    = maxLeafSize + idDigits*(radix-1) // a whole table
)

type op byte

const (
	opFind  op = 1 // which node is next on the way to this key?
	opGreet op = 2 // I am a member; put me in your tables
	opProbe op = 3 // are you there?
	opLeave op = 4 // take me out of your tables
)

// The flags of a request. A receiver ignores those that it does not know.
type flags byte

const (
	flagJoining     flags = 1 << iota // the sender is joining
	flagEstablished                   // the sender has joined, and has more than one leaf
	flagCloserOnly                    // refer only to a numerically closer node
	flagLeaves                        // reply with the leaf set
	flagTable                         // reply with the leaf set and the prefix table
)

type request struct {
	op       op
	flags    flags
	key      ID     // of a find
	replicas int    // of a find
	from     Peer   // of a greet or a leave
	avoid    []Peer // peers that have failed the sender
}

type status byte

const (
	statusOK      status = 1 // to a find: I am the home, and the peers are the replicas
	statusRefer   status = 2 // ask the one peer
	statusAlone   status = 3 // I am the home, but only because I know no other node
	statusJoining status = 4 // I answer for no key yet
	statusOut     status = 5 // I am in no ring
)

type reply struct {
	status status
	from   Peer
	peers  []Peer
}

func (q *request) encode() []byte {
	b := make([]byte, 0, 4+peerSize(q.from)+peersSize(q.avoid))
	b = append(b, wireVersion, byte(q.op), byte(q.flags))
	switch q.op {
	case opFind:
		b = append(append(b, q.key[:]...), byte(q.replicas))
	case opGreet, opLeave:
		b = appendPeer(b, q.from)
	}
	return appendPeers(b, q.avoid)
}

func decodeRequest(b []byte) (request, error) {
	d := newDecoder(b)
	q := request{op: op(d.Byte()), flags: flags(d.Byte())}
	switch q.op {
	case opFind:
		copy(q.key[:], d.Next(len(q.key)))
		q.replicas = d.Count(maxLeafSize)
	case opGreet, opLeave:
		q.from = d.peer()
	case opProbe:
	default:
		d.Fail(fmt.Sprintf("operation is %d, want 1 to 4", q.op))
	}
	q.avoid = d.peers(maxAvoid)
	return q, d.Err()
}

func (r *reply) encode() []byte {
	b := make([]byte, 0, 2+peerSize(r.from)+peersSize(r.peers))
	b = append(b, wireVersion, byte(r.status))
	return appendPeers(appendPeer(b, r.from), r.peers)
}

func decodeReply(b []byte) (reply, error) {
	d := newDecoder(b)
	r := reply{status: status(d.Byte()), from: d.peer(), peers: d.peers(maxPeers)}
	switch {
	case r.status < statusOK || r.status > statusOut:
		d.Fail(fmt.Sprintf("status is %d, want 1 to 5", r.status))
	case r.status == statusRefer && len(r.peers) != 1:
		d.Fail(fmt.Sprintf("referral names %d peers, want 1", len(r.peers)))
	}
	return r, d.Err()
}

// peerSize and peersSize bound the length of an encoding from above.
func peerSize(p Peer) int { return len(p.ID) + 2 + len(p.Addr) }

func peersSize(peers []Peer) int {
	size := 2
	for _, p := range peers {
		size += peerSize(p)
	}
	return size
}

func appendPeer(b []byte, p Peer) []byte { return wire.AppendString(append(b, p.ID[:]...), p.Addr) }

func appendPeers(b []byte, peers []Peer) []byte {
	b = binary.AppendUvarint(b, uint64(len(peers)))
	for _, p := range peers {
		b = appendPeer(b, p)
	}
	return b
}

// A decoder cuts every address out of one copy of the message, since most are
// dropped at once. Whoever keeps one must clone it.
type decoder struct {
	wire.Reader
	raw  []byte
	text string
}

func newDecoder(b []byte) decoder {
	d := decoder{Reader: wire.NewReader(b), raw: b}
	if v := d.Byte(); v != wireVersion {
		d.Fail(fmt.Sprintf("version is %d, want %d", v, wireVersion))
	}
	return d
}

func (d *decoder) peer() (p Peer) {
	copy(p.ID[:], d.Next(len(p.ID)))
	size := len(d.Next(d.Count(maxAddrSize)))
	if size == 0 {
		d.Fail("a peer has no address")
		return Peer{}
	}
	if d.text == "" {
		d.text = string(d.raw)
	}
	end := len(d.raw) - d.Len()
	p.Addr = d.text[end-size : end]
	return p
}

func (d *decoder) peers(limit int) []Peer {
	count := d.Count(limit)
	if count == 0 {
		return nil
	}
	peers := make([]Peer, count)
	for i := 0; i < count && d.Err() == nil; i++ {
		peers[i] = d.peer()
	}
	return peers
}
