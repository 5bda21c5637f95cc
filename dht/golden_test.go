package dht

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/coopcache/coopcache/internal/wire"
	"github.com/coopcache/coopcache/transport"
)

// The bytes of docs/formats.md. Released nodes speak them, so they never change.
// KEY, A and B stand for these IDs.
var (
	goldenKey = Hash("abc")
	goldenA   = Peer{ID(bytes.Repeat([]byte{0xaa}, 16)), "a:1"}
	goldenB   = Peer{ID(bytes.Repeat([]byte{0xbb}, 16)), "b:2"}
)

var goldenRequests = map[string]request{
	"01 01 04 KEY 02 01 B 03 623a32": {op: opFind, flags: flagCloserOnly, key: goldenKey, replicas: 2, avoid: []Peer{goldenB}},
	"01 02 09 A 03 613a31 00":        {op: opGreet, flags: flagJoining | flagLeaves, from: goldenA},
	"01 02 02 A 03 613a31 00":        {op: opGreet, flags: flagEstablished, from: goldenA},
	"01 03 10 00":                    {op: opProbe, flags: flagTable},
	"01 04 00 A 03 613a31 00":        {op: opLeave, from: goldenA},
}

var goldenReplies = map[string]reply{
	"01 01 A 03 613a31 00":             {status: statusOK, from: goldenA},
	"01 02 A 03 613a31 01 B 03 623a32": {status: statusRefer, from: goldenA, peers: []Peer{goldenB}},
	"01 03 A 03 613a31 00":             {status: statusAlone, from: goldenA},
	"01 04 A 03 613a31 00":             {status: statusJoining, from: goldenA},
	"01 05 A 03 613a31 00":             {status: statusOut, from: goldenA},
}

func unhex(tb testing.TB, text string) []byte {
	b, err := hex.DecodeString(strings.NewReplacer(
		" ", "", "KEY", "a9993e364706816aba3e25717850c26c", "A", goldenA.ID.String(), "B", goldenB.ID.String()).Replace(text))
	must(tb, err)
	return b
}

func checkGolden[M any](t *testing.T, golden map[string]M, encode func(*M) []byte, decode func([]byte) (M, error)) {
	for text, want := range golden {
		b := unhex(t, text)
		if got := encode(&want); !bytes.Equal(got, b) {
			t.Errorf("%+v is encoded as %x, want %x", want, got, b)
		}
		if got, err := decode(b); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s is decoded as %+v, %v; want %+v", text, got, err, want)
		}
		for size := range b {
			if _, err := decode(b[:size]); !errors.Is(err, wire.ErrMalformed) {
				t.Errorf("%s cut to %d bytes gives the error %v", text, size, err)
			}
		}
		if got, err := decode(append(b, "a later field"...)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s with a later field is decoded as %+v, %v", text, got, err)
		}
	}
}

func TestMessagesMatchTheGoldenBytes(t *testing.T) {
	checkGolden(t, goldenRequests, (*request).encode, decodeRequest)
	checkGolden(t, goldenReplies, (*reply).encode, decodeReply)
}

func TestRequestsOfALaterReleaseLeaveANodeServing(t *testing.T) {
	r := newRing(t, 1, 3)
	later := r.listen("later")
	for text, want := range map[string]error{"01 03 e0 00 ffff": nil, "01 09 00 00": transport.ErrRemote, "02 03 00 00": transport.ErrRemote} {
		req := transport.Request{Service: transport.ServiceDHT, Message: transport.Message{Head: unhex(t, text)}}
		if _, err := later.Call(t.Context(), r.nodes[0].self.Addr, req); !errors.Is(err, want) {
			t.Errorf("%s gives %v, want %v", text, err, want)
		}
	}
	r.checkLookups(20)
}

func TestLookupsGoRoundANodeWhoseRepliesMeanNothingHere(t *testing.T) {
	for _, text := range []string{"02 01 A 03 613a31 00", "01 09 A 03 613a31 00"} {
		r := newRing(t, 1, 8)
		later := r.nodes[3]
		r.drop(later)
		must(t, later.transport.Handle(transport.ServiceDHT, nil))
		must(t, later.transport.Handle(transport.ServiceDHT, func(context.Context, transport.Message) (transport.Message, error) {
			return transport.Message{Head: unhex(t, text)}, nil
		}))
		r.checkLookups(50)
	}
}
