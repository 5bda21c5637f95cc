package dht

import (
	"bytes"
	"encoding/hex"
	"errors"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/coopcache/coopcache/internal/wire"
)

// In the golden bytes, KEY, A and B stand for these IDs.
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
		" ", "", "KEY", goldenKey.String(), "A", goldenA.ID.String(), "B", goldenB.ID.String()).Replace(text))
	must(tb, err)
	return b
}

func checkGolden[M any](t *testing.T, golden map[string]M, encode func(*M) []byte, decode func([]byte) (M, error)) {
	manual, err := os.ReadFile("../docs/dht.md")
	must(t, err)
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
		if !bytes.Contains(manual, []byte(text)) {
			t.Errorf("docs/dht.md lacks the example %s", text)
		}
	}
}

func TestMessagesMatchTheGoldenBytes(t *testing.T) {
	checkGolden(t, goldenRequests, (*request).encode, decodeRequest)
	checkGolden(t, goldenReplies, (*reply).encode, decodeReply)
}

func TestMalformedMessagesNameTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"02 03 00 00":        "version is 2",
		"01 09 00 00":        "operation is 9",
		"01 01 00 KEY 41 00": "65, the limit is 64",
		"01 03 00 41":        "65, the limit is 64",
		"01 02 00 A 00 00":   "no address",
		"01 02 00 A ad02":    "301, the limit is 300",
		"01 03 00 00 ff":     "after the last field",
	} {
		if _, err := decodeRequest(unhex(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the request %s gives the error %v, want %q", text, err, want)
		}
	}
	for text, want := range map[string]string{
		"01 06 A 03 613a31 00":   "status is 6",
		"01 02 A 03 613a31 00":   "referral names 0 peers",
		"01 01 A 03 613a31 a104": "545, the limit is 544",
	} {
		if _, err := decodeReply(unhex(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the reply %s gives the error %v, want %q", text, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for text := range goldenRequests {
		f.Add(unhex(f, text))
	}
	for text := range goldenReplies {
		f.Add(unhex(f, text))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		if q, err := decodeRequest(b); err == nil && !bytes.Equal(q.encode(), b) {
			t.Errorf("the request %x is encoded again as %x", b, q.encode())
		}
		if r, err := decodeReply(b); err == nil && !bytes.Equal(r.encode(), b) {
			t.Errorf("the reply %x is encoded again as %x", b, r.encode())
		}
	})
}
