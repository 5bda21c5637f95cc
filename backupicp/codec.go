package backupicp

import (
	"fmt"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/internal/wire"
	"github.com/coopcache/coopcache/transport"
)

const (
	formatVersion = 1
	headSize      = 27
)

// An Op says what a [Message] is.
type Op uint8

// The requests and their replies.
const (
	OpStore  Op = 1 // keep Value until Expires; answered by OpDone
	OpLookup Op = 2 // answered by OpHit or OpMiss
	OpDelete Op = 3 // answered by OpDone
	OpHit    Op = 4 // carries Value and Expires
	OpMiss   Op = 5
	OpDone   Op = 6
)

// A Name identifies one value for good: a new value gets a new name. So
// stations need not order messages, and a late one can do no harm.
type Name [16]byte

// ID returns the name's place on the ring, which decides its home.
func (n Name) ID() dht.ID { return dht.Hash(string(n[:])) }

// A Message is one Backward ICP request or reply, sent on
// [transport.ServiceBackup]. Its value is the transport's body, and
// docs/formats.md has its head.
type Message struct {
	Op Op

	// Replica marks a request for the receiver alone. Without it the receiver
	// acts as the home, and involves the replication set.
	Replica bool

	Name    Name
	Expires time.Time
	Value   []byte // only in OpStore and OpHit; at most coopcache.MaxValueSize bytes
}

// Encode returns the message's wire form, which shares its value.
func (m Message) Encode() transport.Message {
	head := append(make([]byte, 0, headSize), formatVersion, byte(m.Op))
	head = wire.AppendBool(head, m.Replica)
	head = append(head, m.Name[:]...)
	return transport.Message{Head: wire.AppendTime(head, m.Expires), Body: m.Value}
}

// Decode reverses [Message.Encode]. The result shares the body, but not the head.
// It ignores bytes after the last field, so that more can be added.
func Decode(raw transport.Message) (Message, error) {
	r := wire.NewReader(raw.Head)
	if v := r.Byte(); v != formatVersion {
		r.Fail(fmt.Sprintf("format version %d, want %d", v, formatVersion))
	}
	m := Message{Op: Op(r.Byte()), Replica: r.Bool(), Value: raw.Body}
	copy(m.Name[:], r.Next(len(m.Name)))
	m.Expires = r.Time()
	switch {
	case m.Op < OpStore || m.Op > OpDone:
		r.Fail(fmt.Sprintf("operation %d, want %d to %d", m.Op, OpStore, OpDone))
	case len(m.Value) > 0 && m.Op != OpStore && m.Op != OpHit:
		r.Fail(fmt.Sprintf("operation %d carries no value, but came with %d bytes", m.Op, len(m.Value)))
	}
	err := r.Err()
	if err == nil {
		err = coopcache.CheckSize("", m.Value)
	}
	if err != nil {
		return Message{}, fmt.Errorf("backupicp: %w", err)
	}
	return m, nil
}
