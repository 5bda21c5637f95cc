package backupicp

import (
	"bytes"
	"encoding/hex"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

var goldenName = Name{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}

// These bytes are the protocol. They may gain rows, and never change.
var golden = map[string]Message{
	"01 01 00 000102030405060708090a0b0c0d0e0f 0de0b6b3a7640000": {Op: OpStore, Name: goldenName, Expires: time.Unix(1e9, 0), Value: []byte("sealed")},
	"01 01 01 000102030405060708090a0b0c0d0e0f 0000000000000000": {Op: OpStore, Replica: true, Name: goldenName, Value: []byte("sealed")},
	"01 02 00 000102030405060708090a0b0c0d0e0f 0000000000000000": {Op: OpLookup, Name: goldenName},
	"01 03 00 000102030405060708090a0b0c0d0e0f 0000000000000000": {Op: OpDelete, Name: goldenName},
	"01 04 00 000102030405060708090a0b0c0d0e0f 0de0b6b3a7640000": {Op: OpHit, Name: goldenName, Expires: time.Unix(1e9, 0), Value: []byte("sealed")},
	"01 05 00 000102030405060708090a0b0c0d0e0f 0000000000000000": {Op: OpMiss, Name: goldenName},
	"01 06 00 000102030405060708090a0b0c0d0e0f 0000000000000000": {Op: OpDone, Name: goldenName},
}

func unhex(tb testing.TB, text string) []byte {
	tb.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		tb.Fatal(err)
	}
	return b
}

func TestMessagesHaveTheirGoldenBytes(t *testing.T) {
	for head, m := range golden {
		raw := transport.Message{Head: unhex(t, head), Body: m.Value}
		if diff := cmp.Diff(raw, m.Encode()); diff != "" {
			t.Errorf("Encode of op %d: %s", m.Op, diff)
		}
		got, err := Decode(raw)
		if diff := cmp.Diff(m, got); err != nil || diff != "" {
			t.Errorf("Decode(%s): %v %s", head, err, diff)
		}
	}
}

func TestNameHasItsGoldenPlace(t *testing.T) {
	// The first 128 bits of the name's SHA-1.
	if got, want := goldenName.ID().String(), "56178b86a57fac22899a9964185c2cc9"; got != want {
		t.Fatalf("ID = %s, want %s", got, want)
	}
}

func TestDecodeNamesWhatIsWrong(t *testing.T) {
	const rest = "000102030405060708090a0b0c0d0e0f 0000000000000000"
	for cause, raw := range map[string]transport.Message{
		"truncated":            {Head: unhex(t, "01 02 00 0001")},
		"format version 2":     {Head: unhex(t, "02 02 00"+rest)},
		"operation 7":          {Head: unhex(t, "01 07 00"+rest)},
		"flag is 2":            {Head: unhex(t, "01 02 02"+rest)},
		"after the last field": {Head: unhex(t, "01 02 00"+rest+"00")},
		"carries no value":     {Head: unhex(t, "01 02 00"+rest), Body: []byte("x")},
		"too large":            {Head: unhex(t, "01 01 00"+rest), Body: make([]byte, coopcache.MaxValueSize+1)},
	} {
		if _, err := Decode(raw); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want an error that says %q", err, cause)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for head, m := range golden {
		f.Add(unhex(f, head), m.Value)
	}
	f.Fuzz(func(t *testing.T, head, body []byte) {
		m, err := Decode(transport.Message{Head: head, Body: body})
		if err != nil {
			return
		}
		if again := m.Encode(); !bytes.Equal(again.Head, head) || !bytes.Equal(again.Body, body) {
			t.Fatalf("%x decodes, but encodes as %x", head, again.Head)
		}
	})
}
