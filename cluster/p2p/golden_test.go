package p2p

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache/dht"
	"github.com/coopcache/coopcache/transport"
)

// The heads are spelt out field by field, as docs/formats.md lays them out. They may never change.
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

func TestOperationsStatusesFlagsAndNoticesKeepTheirNumbers(t *testing.T) {
	for want, got := range map[string][]byte{
		"010203040506": {byte(opGet), byte(opAsk), byte(opFill), byte(opPut), byte(opDelete), byte(opNotify)},
		"010203040506070809": {
			byte(statusHit), byte(statusMiss), byte(statusRefer), byte(statusLease), byte(statusHeld),
			byte(statusPending), byte(statusAlone), byte(statusDone), byte(statusRefused),
		},
		"01020408": {byte(flagLoad), byte(flagDirect), byte(flagNoValue), byte(flagLoaded)},
		"010203":   {byte(noticeHas), byte(noticeGone), byte(noticeDead)},
	} {
		if !bytes.Equal(got, unhex(want)) {
			t.Errorf("got %x, want %s", got, want)
		}
	}
}

func TestLaterFieldsAndNoticesAreIgnored(t *testing.T) {
	laterNotice := "04" + goldenID + "03633a33 06"
	for _, head := range []string{goldenRequest + "ffff", strings.Replace(goldenRequest, " 00 01 02", " 00 02"+laterNotice+"02", 1)} {
		if got, err := decodeRequest(transport.Message{Head: unhex(head), Body: sampleItem.value}); err != nil || !reflect.DeepEqual(got, sampleRequest) {
			t.Errorf("%s gives %+v, %v", head, got, err)
		}
	}
	if got, err := decodeReply(transport.Message{Head: unhex(goldenReply + "ffff")}); err != nil || !bytes.Equal(got.encode().Head, unhex(goldenReply)) {
		t.Errorf("the reply gives %+v, %v", got, err)
	}
}

func TestLaterVersionsOperationsAndStatusesCostOnlyAMiss(t *testing.T) {
	forSchemes(t, setup{clients: 4}, func(g *group) {
		later := g.listen("later")
		var answer string
		g.must(later.Handle(transport.ServiceP2P, func(context.Context, transport.Message) (transport.Message, error) {
			return transport.Message{Head: unhex(answer + goldenReply[5:]), Body: []byte("wrong")}, nil
		}))
		for _, answer = range []string{"02 01", "01 3f"} {
			key := answer
			req := transport.Request{Service: transport.ServiceP2P, Message: transport.Message{Head: unhex(answer + goldenRequest[5:])}}
			if _, err := later.Call(g.Context(), g.keeperOf(key), req); !errors.Is(err, transport.ErrRemote) {
				g.Errorf("the request %s gives %v", answer, err)
			}
			c := g.others(key)[0]
			g.mislead(c, key, "later")
			if g.check(c, key); c.Stats().CallErrors == 0 {
				g.Error("the later client was not asked")
			}
		}
	}, Directory, Popular, History, Index)
}

func TestSchemeIsALastByteThatMayBeAbsent(t *testing.T) {
	for scheme, last := range map[Scheme]string{"": "", HomeStore: "01", Directory: "02", Hybrid: "03", Popular: "04", History: "05", Index: "06"} {
		q := sampleRequest
		q.scheme = scheme
		if got, err := decodeRequest(q.encode()); err != nil || got.scheme != scheme || !bytes.Equal(q.encode().Head, unhex(goldenRequest+last)) {
			t.Errorf("%q: the request is %x, and decodes to %q, %v", scheme, q.encode().Head, got.scheme, err)
		}
		if got, err := decodeReply(transport.Message{Head: unhex(goldenReply + last)}); err != nil || got.scheme != scheme || !bytes.Equal(got.encode().Head, unhex(goldenReply+last)) {
			t.Errorf("%q: the reply decodes to %+v, %v", scheme, got, err)
		}
	}
}
