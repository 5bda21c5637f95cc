package backupicp

import (
	"context"
	"encoding/hex"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

var goldenName = Name{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}

// The bytes of docs/formats.md. They may gain rows, and never change.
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
		for _, head := range []string{head, head + "ffff"} { // the second has a later field
			got, err := Decode(transport.Message{Head: unhex(t, head), Body: m.Value})
			if diff := cmp.Diff(m, got); err != nil || diff != "" {
				t.Errorf("Decode(%s): %v %s", head, err, diff)
			}
		}
	}
}

func TestNameHasItsGoldenPlace(t *testing.T) {
	// The first 128 bits of the name's SHA-1.
	if got, want := goldenName.ID().String(), "56178b86a57fac22899a9964185c2cc9"; got != want {
		t.Fatalf("ID = %s, want %s", got, want)
	}
}

func TestWhatALaterReleaseSendsCostsOnlyAMiss(t *testing.T) {
	network := must(transport.NewNetwork(transport.NetworkConfig{Sequential: true}))
	end, later, objects := must(network.Listen("station")), must(network.Listen("later")), must(store.NewMemory(store.Config{}))
	station := must(NewStation(StationConfig{Transport: end, Store: objects, Manual: true}))
	defer station.Close()
	const rest = "00 000102030405060708090a0b0c0d0e0f 0000000000000000"
	for _, c := range []struct {
		head string
		want error
	}{{"02 01", transport.ErrRemote}, {"01 07", transport.ErrRemote}, {"01 01", nil}} {
		_, err := later.Call(t.Context(), "station", transport.Request{Service: 2, Message: transport.Message{Head: unhex(t, c.head+rest)}})
		_, stored := objects.Get(t.Context(), string(goldenName[:]))
		if !errors.Is(err, c.want) || errors.Is(stored, coopcache.ErrNotFound) != (err != nil) {
			t.Errorf("the request %s gives %v, and the store %v", c.head, err, stored)
		}
	}

	var reply string
	if err := later.Handle(transport.ServiceBackup, func(context.Context, transport.Message) (transport.Message, error) {
		return transport.Message{Head: unhex(t, reply+rest), Body: []byte("sealed")}, nil
	}); err != nil {
		t.Fatal(err)
	}
	for head, want := range map[string]int{"01 04": 0, "02 04": -1, "01 07": -1} {
		reply = head
		if _, from := station.caller.askSet(t.Context(), []dht.Peer{{Addr: "later"}}, goldenName); from != want {
			t.Errorf("with the reply %s the hit is from %d, want %d", head, from, want)
		}
	}
}
