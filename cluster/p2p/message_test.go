package p2p

import (
	"bytes"
	"encoding/hex"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/internal/wire"
	"github.com/coopcache/coopcache/transport"
)

// The heads are spelt out field by field, as docs/p2p.md lays them out. They may never change.
const (
	goldenID      = "0102030405060708090a0b0c0d0e0f10"
	goldenItem    = "ac02 000000003b9aca00 0000000077359400"
	goldenRequest = "01 02 03 03613a31 016b 07 " + goldenItem + " 00 01 02" + goldenID + "03623a32 05"
	goldenSigned  = "636f6f70636163686520703270206f626a656374203100 016b 000000000000012c 000000003b9aca00 0000000077359400" +
		"4c94485e0c21ae6c41ce1dfe7b6bfaceea5ab68e40a2476f50208e526f506080" // the SHA-256 of "v"
)

var (
	goldenReply = "01 03 08 " + goldenItem + " 01" + strings.Repeat("ee", 64) + " 01 03623a32 01" + goldenID + "28 00000000b2d05e00 03633a33"

	sampleID      = dht.ID{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16}
	sampleItem    = item{value: []byte("v"), version: 300, expires: time.Unix(1, 0), deadline: time.Unix(2, 0)}
	sampleRequest = request{
		op: opAsk, flags: flagLoad | flagDirect, from: "a:1", key: "k", id: dht.Hash("k"), stale: 7, item: sampleItem,
		notices: []notice{{noticeGone, sampleID, "b:2", 5}},
	}
)

func unhex(text string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	return b
}

func TestWireFormatIsFixed(t *testing.T) {
	rep := reply{status: statusRefer, flags: flagLoaded, item: sampleItem, addrs: []string{"b:2"}}
	rep.signature = bytes.Repeat([]byte{0xee}, 64)
	rep.hints = []hint{{Key: sampleID, Count: 2.5, Delegate: "c:3", Issued: time.Unix(3, 0)}}
	for golden, got := range map[string][]byte{goldenRequest: sampleRequest.encode().Head, goldenReply: rep.encode().Head, goldenSigned: sampleItem.signed("k")} {
		if !bytes.Equal(got, unhex(golden)) {
			t.Errorf("encoded %x, want %s", got, golden)
		}
	}
	if got, err := decodeRequest(sampleRequest.encode()); err != nil || !reflect.DeepEqual(got, sampleRequest) {
		t.Errorf("decoded %+v, %v", got, err)
	}
	if got, err := decodeReply(rep.encode()); err != nil || !reflect.DeepEqual(got, rep) {
		t.Errorf("decoded %+v, %v", got, err)
	}
}

func TestMessagesPastALimitOrCutShortAreRefused(t *testing.T) {
	long := strings.Repeat("x", coopcache.MaxKeySize+1)
	requests := []transport.Message{{Head: append(unhex(goldenRequest), 0)}, {Head: append([]byte{2}, unhex(goldenRequest)[1:]...)}}
	for _, q := range []request{
		{op: opNotify + 1}, {op: opGet, key: long}, {op: opGet, from: long[:maxAddrSize+1]},
		{op: opNotify, notices: []notice{{}}}, {op: opNotify, notices: make([]notice, maxNotices+1)},
		{op: opPut, item: item{value: make([]byte, coopcache.MaxValueSize+1)}},
	} {
		requests = append(requests, q.encode())
	}
	for n := range unhex(goldenRequest) {
		requests = append(requests, transport.Message{Head: unhex(goldenRequest)[:n]})
	}
	for i, m := range requests {
		if _, err := decodeRequest(m); !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("request %d gave %v", i, err)
		}
	}
	var replies []transport.Message
	for _, r := range []reply{{}, {status: statusRefer, addrs: make([]string, maxReferrals+1)}, {status: statusMiss, hints: make([]hint, maxHints+1)}} {
		replies = append(replies, r.encode())
	}
	for n := range unhex(goldenReply) {
		replies = append(replies, transport.Message{Head: unhex(goldenReply)[:n]})
	}
	for i, m := range replies {
		if _, err := decodeReply(m); !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("reply %d gave %v", i, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(unhex(goldenRequest))
	f.Add(unhex(goldenReply))
	f.Fuzz(func(t *testing.T, head []byte) {
		if q, err := decodeRequest(transport.Message{Head: head}); err == nil && !bytes.Equal(q.encode().Head, head) {
			t.Errorf("the request %x came back as %x", head, q.encode().Head)
		}
		if r, err := decodeReply(transport.Message{Head: head}); err == nil && !bytes.Equal(r.encode().Head, head) {
			t.Errorf("the reply %x came back as %x", head, r.encode().Head)
		}
	})
}
