package protocol

import (
	"encoding/hex"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

// The bytes of docs/formats.md. Released nodes speak them, so they never change.

// zeroFields is what follows the kind in a frame that sets nothing else.
const zeroFields = "00 0000 0000000000 000000000000000000 0000000000000000 000000"

var fullMessage = Frame{
	Kind: OpRelease, Outcome: Loaded, Flag: true, More: true, Key: "key", ID: "id", Addr: "addr", Trace: "t", Text: "x",
	Obj:   coopcache.Object{Value: []byte("value"), Expires: time.Unix(0, 9), Version: 1},
	Stale: 2, Token: 3, Life: 4, Journal: 5, Cursor: 6, Digest: 7, Span: 8, Age: 300,
	IDs: []uint64{10}, Writes: []Write{{"w", 11, 12}}, Readers: []Reader{{"r", 13}},
}

var clusterMessage = Frame{Kind: Clustered, Relatives: []Relative{
	{"k", Held{coopcache.Object{Value: []byte("val"), Expires: time.Unix(0, 9), Version: 1}, []uint64{2}}},
	{"l", Held{coopcache.Object{Value: []byte("ue"), Expires: time.Unix(0, 8), Version: 3}, nil}},
}}

func TestOperationsAndStatusesKeepTheirNumbers(t *testing.T) {
	for number, k := range map[string]Kind{
		"01": OpGet, "02": OpAcquire, "03": OpWait, "04": OpRelease, "05": OpHolds, "06": OpInvalidate, "07": OpSync,
		"08": OpProbe, "09": OpGoodbye, "0a": OpOffer, "0b": OpCopy, "0c": OpList, "0d": OpCluster,
		"40": OK, "41": Hit, "42": Miss, "43": Unavailable, "44": Granted, "45": Busy,
		"46": Loaded, "47": Retry, "48": Private, "49": Failed, "4a": Gap, "4b": Unknown,
		"4c": Clustered,
	} {
		want := "01" + number + zeroFields
		if k == Clustered {
			want += "00"
		}
		if got := (&Frame{Kind: k}).Encode().Head; hex.EncodeToString(got) != strings.ReplaceAll(want, " ", "") {
			t.Errorf("encoded %x, want %s", got, want)
		}
	}
}

func TestWireFormatNeverChangesAndMayGrow(t *testing.T) {
	const golden = "0104460101" + "036b6579" + "026964" + "0461646472" + "0174" + "0178" + "0102030405060708ac02" +
		"0000000000000009" + "01000000000000000a" + "0101770b0c" + "0101720d"
	out := fullMessage.Encode()
	if got := hex.EncodeToString(out.Head); got != golden {
		t.Errorf("got  %s\nwant %s", got, golden)
	}
	out.Head = append(out.Head, "a later field"...)
	var back Frame
	if err := back.Decode(out); err != nil || !reflect.DeepEqual(back, fullMessage) {
		t.Errorf("decoded %+v, %v", back, err)
	}
}

func TestClusterFormatNeverChanges(t *testing.T) {
	const golden = "02" + "016b01" + "0000000000000009" + "010000000000000002" + "03" + "016c03" + "0000000000000008" + "00" + "02"
	out := clusterMessage.Encode()
	if got := hex.EncodeToString(out.Head[len(new(Frame).Encode().Head):]); got != golden || string(out.Body) != "value" {
		t.Errorf("got  %s, %q\nwant %s", got, out.Body, golden)
	}
	var back Frame
	if err := back.Decode(out); err != nil || !reflect.DeepEqual(back, clusterMessage) {
		t.Errorf("decoded %+v, %v", back, err)
	}
	if new(Frame).Decode(transport.Message{Head: out.Head, Body: out.Body[:4]}) == nil {
		t.Error("a short body was accepted")
	}
}

func FuzzFrameSurvivesBeingSentOn(f *testing.F) {
	f.Add(fullMessage.Encode().Head)
	f.Add(clusterMessage.Encode().Head)
	f.Add(extrasMessage.Encode().Head)
	f.Fuzz(func(t *testing.T, head []byte) {
		var first, second Frame
		in := transport.Message{Head: head, Body: []byte("value")}
		if first.Decode(in) == nil && (second.Decode(first.Encode()) != nil || !reflect.DeepEqual(first, second)) {
			t.Fatalf("%+v became %+v", first, second)
		}
	})
}

var extrasMessage = Frame{Kind: OpVote, Extras: Extras{
	About: &About{
		Revision: RevisionExtras, Life: 3, Size: 4, Settings: Settings{5, 6, 7, 8, 9, 10, 11},
		Member: true, CannotCall: true, Elsewhere: "e",
	},
	Upgraded: []string{"u"}, Array: 12, Roster: &Roster{13, []string{"r"}}, Stamp: 14, Need: 15, To: 16,
}}

func TestExtrasNeverChangeAndMayGrow(t *testing.T) {
	const golden = "01 0e" + zeroFields + "01 0f 020304 05060708090a0b 010001 0165" + "02 03 010175" + "03 01 0c" + "04 04 0d010172" + "05 01 0e" + "06 01 0f" + "07 01 10"
	out := extrasMessage.Encode()
	if got := hex.EncodeToString(out.Head); got != strings.ReplaceAll(golden, " ", "") {
		t.Errorf("got  %s\nwant %s", got, golden)
	}
	out.Head = append(out.Head, 0x7f, 2, 0xff, 0xff) // a later tag
	var back Frame
	if err := back.Decode(out); err != nil || !reflect.DeepEqual(back, extrasMessage) {
		t.Errorf("decoded %+v, %v", back, err)
	}
}

func carries[Q Request[R], R interface{ Frame() Frame }](t *testing.T, req Q, unpack func(*Frame) Q, reply R) {
	t.Helper()
	send := func(f Frame) (back Frame) {
		if err := back.Decode(f.Encode()); err != nil {
			t.Fatal(err)
		}
		return back
	}
	if got := unpack(new(send(req.Frame()))); !reflect.DeepEqual(got, req) {
		t.Errorf("%+v arrived as %+v", req, got)
	}
	if got := req.Reply(send(reply.Frame())); !reflect.DeepEqual(got, reply) {
		t.Errorf("%+v arrived as %+v", reply, got)
	}
}

func TestEachMessageArrivesWithEveryField(t *testing.T) {
	obj, w, names := fullMessage.Obj, Write{"k", 1, 2}, []string{"a", "b"}
	held, g, claim, ticket := Held{obj, []uint64{3}}, Greeting{"id", "addr", 4}, Claim{5, "addr"}, Ticket{6, 7}
	carries(t, Get{"k", 1, true}, (*Frame).AsGet, Answer{Hit, held, true, 2, []Write{w}})
	carries(t, Acquire{"k", 1, claim}, (*Frame).AsAcquire, Answer{Status: Busy, Token: 2})
	carries(t, Wait{"k", 1}, (*Frame).AsWait, Outcome{Failed, obj, "text"})
	carries(t, Release{"k", 1, Outcome{Loaded, obj, "text"}, held.Mark}, (*Frame).AsRelease, Released{OK, 2})
	carries(t, Holds{1}, (*Frame).AsHolds, Miss)
	carries(t, Invalidate{w, claim, []uint64{1}}, func(f *Frame) Invalidate { m, _ := f.AsInvalidate(); return m }, Invalidated{true, true, 1, []Reader{{"r", 2}}, 3, true})
	carries(t, Sync{g, Cursor{1, 2}, 3, 4, 5, true}, (*Frame).AsSync, Synced{Gap, Cursor{1, 2}, []Write{w}, true, 3, 4, true, 5, true})
	carries(t, Probe{g, true, true}, (*Frame).AsProbe, Probed{OK, names, names[:1]})
	carries(t, Goodbye{g}, (*Frame).AsGoodbye, OK)
	carries(t, Offer{names}, (*Frame).AsOffer, Offered{OK, ticket, []uint64{1}})
	carries(t, Copy{"k", held, ticket}, (*Frame).AsCopy, Retry)
	carries(t, List{g, 1, 2, true, true}, (*Frame).AsList, Listed{OK, names, true})
	carries(t, Cluster{"k"}, (*Frame).AsCluster, Relatives{Clustered, clusterMessage.Relatives})
	carries(t, Vote{g, 1, 2, "dead", true, names}, (*Frame).AsVote, Voted{true, 1, 2, names})
}
