package cluster

import (
	"encoding/hex"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/transport"
)

var fullMessage = message{
	kind: opRelease, outcome: statusLoaded, flag: true, more: true, key: "key", id: "id", addr: "addr", trace: "t", text: "x",
	obj:   coopcache.Object{Value: []byte("value"), Expires: time.Unix(0, 9), Version: 1},
	stale: 2, token: 3, life: 4, journal: 5, cursor: 6, digest: 7, span: 8, age: 300,
	ids: []uint64{10}, writes: []write{{"w", 11, 12}}, readers: []reader{{"r", 13}},
}

func TestWireFormatNeverChangesAndMayGrow(t *testing.T) {
	const golden = "0104460101" + "036b6579" + "026964" + "0461646472" + "0174" + "0178" + "0102030405060708ac02" +
		"0000000000000009" + "01000000000000000a" + "0101770b0c" + "0101720d"
	out := fullMessage.encode()
	if got := hex.EncodeToString(out.Head); got != golden {
		t.Errorf("got  %s\nwant %s", got, golden)
	}
	out.Head = append(out.Head, "a later field"...)
	var back message
	if err := back.decode(out); err != nil || !reflect.DeepEqual(back, fullMessage) {
		t.Errorf("decoded %+v, %v", back, err)
	}
}

func FuzzNodeSurvivesAnyMessage(f *testing.F) {
	for op := range opNames {
		m := fullMessage
		m.kind = op
		f.Add(m.encode().Head)
	}
	f.Add(clusterMessage.encode().Head)
	f.Fuzz(func(t *testing.T, head []byte) {
		in := transport.Message{Head: head, Body: []byte("value")}
		var first, second message
		if first.decode(in) == nil && (second.decode(first.encode()) != nil || !reflect.DeepEqual(first, second)) {
			t.Fatalf("%+v became %+v", first, second)
		}
		nodes, _, step := manualArray(t, 2, noHot)
		if reply, err := nodes[0].handle(t.Context(), in); err == nil && new(message).decode(reply) != nil {
			t.Fatal("the reply is malformed")
		}
		step(time.Second)
		if err := nodes[0].Put(t.Context(), "key", object("v")); err != nil {
			t.Fatal(err)
		}
	})
}

func FuzzRecordDecodesOrIsRefused(f *testing.F) {
	fresh := func() *Node {
		n := newNode(Config{Transport: addressOnly{}, Clock: coopcache.SystemClock{}, Logger: quiet, MaxJournalBytes: 1000})
		n.view.Store(&view{})
		return n
	}
	n := fresh()
	n.journal.add(write{"k", 1, 2}, true, 0)
	n.synced.former, n.synced.cursors["b"], n.admitted[3] = []*peer{newPeer("b", "b:1")}, cursor{4, 5}, 6
	f.Add(n.encodeRecordLocked())
	f.Fuzz(func(t *testing.T, record []byte) {
		n, next := fresh(), fresh()
		if n.decodeRecord(record) != nil {
			return
		}
		err := next.decodeRecord(n.encodeRecordLocked())
		if err != nil || !slices.EqualFunc(n.journal.entries, next.journal.entries, func(a, b entry) bool { return a.write == b.write }) {
			t.Fatalf("the record did not survive being saved again: %v", err)
		}
	})
}

type addressOnly struct{ transport.Transport }

func (addressOnly) Addr() string { return "a" }
