package protocol

import (
	"encoding/hex"
	"reflect"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
)

var examplePart = Frame{
	Kind: OpRelease, Outcome: Loaded, Key: "k", Addr: "a", Text: "t", Stale: 2, Token: 3, IDs: []uint64{4}, Writes: []Write{{"w", 5, 6}},
	Obj: coopcache.Object{Value: []byte("v"), Version: 1, Expires: time.Unix(0, 7)},
}

func TestPartOfABatchKeepsItsBytes(t *testing.T) {
	const want = "0446" + "016b01610174" + "010203" + "0000000000000007" + "010000000000000004" + "0101770506" + "0176"
	var p Parts
	if p.Add(&examplePart, 0); hex.EncodeToString(p.Bytes) != want {
		t.Errorf("got %x", p.Bytes)
	}
	var got Frame
	if err := p.Take(&got); err != nil || !reflect.DeepEqual(got, examplePart) || p.Count != 0 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func FuzzPartsEncodeAsTheyWereRead(f *testing.F) {
	var seed Parts
	seed.Add(&examplePart, 0)
	f.Add(seed.Bytes)
	f.Fuzz(func(t *testing.T, data []byte) {
		in, out := Parts{Bytes: data}, Parts{}
		for part := new(Frame); in.Take(part) == nil; {
			out.Add(part, 0)
		}
		if string(out.Bytes)+string(in.Bytes) != string(data) {
			t.Errorf("%x became %x", data, out.Bytes)
		}
	})
}
